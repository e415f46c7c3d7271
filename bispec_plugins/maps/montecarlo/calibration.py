"""How much of a bispectrum survives a mask: not fsky of it, for some is lost along every edge."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from bispec_plugins.arrays import Array
from bispec_plugins.files import hdf5
from bispec_plugins.maps.montecarlo.blur import Blur
from bispec_plugins.numerics.cubes import pack_symmetric, unpack_symmetric

TOLERATED_ERROR = 0.03
_SPREAD_WITHOUT_BLUR = 0.07
"""For files of version 2. Planck's mask takes 2% to 11% from features of 150 to 1200 Mpc."""


@dataclass(frozen=True, eq=False)
class Calibration:
    """The mean M_abc of a masked sky that has a bispectrum b.

    It is `fraction` times that of a full sky with blur(b), plus excess[i] for each unit of
    templates[i] in b.
    """

    fraction: float
    templates: Array
    """Coefficients in the measurement's basis, shape (templates, n, n, n)."""
    excess: Array
    error: float
    """The largest standard error of the response to a template, relative to that response."""
    blur: Blur | None = None
    """None in files of version 2, and if too few modes show any response."""
    spread: float = 0.0
    """By how much the response to a shape that is unlike every template may be off."""

    @property
    def doubt(self) -> str | None:
        """A sentence, if so few skies were simulated that it matters."""
        if self.error <= TOLERATED_ERROR:
            return None
        return (
            "The mask's calibration leaves f_NL and its error uncertain by a common "
            f"{self.error:.0%}. More simulations, more sky or a wider range of l lower that."
        )

    def response(self, coefficients: Array, fisher: Array, overlaps: Array, gram: Array) -> Array:
        """Return the mean of sum a_abc M_abc / 6, for each a in `coefficients` and some skies b.

        The full-sky Fisher products are `fisher` of a with blur(b), `overlaps` of the templates
        with b, and `gram` of the templates with each other.
        """
        excess = np.tensordot(coefficients, self.excess, ([1, 2, 3], [1, 2, 3])) / 6
        return np.asarray(self.fraction * fisher + excess @ _units(overlaps, gram))

    def errors(self, plain: Array, blurred: Array, overlaps: Array, gram: Array) -> Array:
        """Return the relative error of the response to each of some shapes.

        `plain` and `blurred` are each shape's Fisher product with itself and with its blur. What
        lies outside the templates is doubted by `spread`, and by a quarter of its blur.
        """
        inside = np.sum(overlaps * _units(overlaps, gram), axis=0) / plain
        doubt = np.sqrt(np.maximum(1 - inside, 0)) * (self.spread + np.abs(1 - blurred / plain) / 4)
        return np.asarray(np.hypot(self.error, doubt))

    def write(self, file: Any) -> None:
        """Add this to an open HDF5 file."""
        file.attrs.update(calibrated_fsky=self.fraction, calibration_error=self.error)
        for name in ("templates", "excess"):
            rows = np.array([pack_symmetric(cube) for cube in getattr(self, name)])
            hdf5.put(file, f"calibration/{name}", rows)
        if self.blur:
            hdf5.put(file, "calibration/blur", self.blur.kernel)
            if self.blur.depths is not None:
                hdf5.put(file, "calibration/depths", self.blur.depths)
            file.attrs["blur_strengths"] = [self.blur.mixing, self.blur.restoring]
            file.attrs["calibration_spread"] = self.spread


def read_calibration(file: Any) -> Calibration | None:
    """Return what `Calibration.write` added to an open HDF5 file, if it added anything."""
    if "calibrated_fsky" not in file.attrs:
        return None
    group, facts = file["calibration"], file.attrs
    rows = [group[name][()] for name in ("templates", "excess")]
    templates, excess = (np.array([unpack_symmetric(row) for row in own]) for own in rows)
    blur = Blur(group["blur"][()], *facts["blur_strengths"]) if "blur" in group else None
    if blur and "depths" in group:
        blur = dataclasses.replace(blur, depths=group["depths"][()])
    return Calibration(
        float(facts["calibrated_fsky"]),
        templates,
        excess,
        float(facts["calibration_error"]),
        blur,
        float(facts.get("calibration_spread", _SPREAD_WITHOUT_BLUR)),
    )


def _units(overlaps: Array, gram: Array) -> Array:
    """Return how much of each template each b holds, shape (templates, bispectra)."""
    size = np.sqrt(np.diag(gram))[:, None]
    # At the lowest lmax the templates are alike, and least squares shares b between them.
    return np.asarray(np.linalg.lstsq(gram / size / size.T, overlaps / size, rcond=1e-4)[0] / size)
