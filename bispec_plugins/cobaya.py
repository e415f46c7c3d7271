"""A likelihood for Cobaya.

likelihood:
  bispec_plugins.cobaya.BispectrumLikelihood: {shape: my_model.py:shape, data: planck-pr4}
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from bispec_plugins.constraints.contracts import Point
from bispec_plugins.constraints.sources import DEFAULT_DATA, family_of, load_data, projector_of
from bispec_plugins.errors import (
    AccuracyWarning,
    BispecError,
    InputError,
    ResolutionError,
    require,
    warn,
)
from bispec_plugins.framework.shape_sources import resolve_shape

_Likelihood: Any = require("cobaya.likelihood", extra="cobaya").Likelihood
_LoggedError: Any = require("cobaya.log", extra="cobaya").LoggedError

_ALL_CHECKED, _THEN_EVERY = 200, 20
"""Which points are checked against the data's resolution. A check costs ten likelihoods."""


class BispectrumLikelihood(_Likelihood):  # type: ignore[misc]
    """ln L(fnl S) - ln L(0). Its parameters are `fnl` and the keywords of the shape.

    A keyword that is not a parameter of the run keeps its value. Without `fnl`, S is the
    prediction itself, as for "dbi-inflation" and "single-field-inflation".
    """

    shape: Any = None
    """Anything that `bp.shape` takes."""
    data: Any = DEFAULT_DATA
    """Anything that `bp.constrain` takes."""
    options: Any = None
    """A dict of the options of `bp.load_data`."""
    marginalise: Any = None
    """Shapes whose amplitudes are free."""

    def initialize(self) -> None:
        self.stop_at_error = True  # or Cobaya would take a failure for a likelihood of zero
        with self._reported():
            if self.shape is None:
                raise InputError("Give the likelihood a shape, as in 'shape: my_model.py:shape'.")
            self._shape = resolve_shape(self.shape)
            if "fnl" in self._shape.own_parameters:
                raise InputError("fnl multiplies the shape, so rename the shape's own keyword fnl.")
            source = load_data(self.data, **{"progress": False, **(self.options or {})})
            self._shape, templates = family_of(self._shape, source, self.marginalise)
            self._projector = projector_of(source, self._shape, templates)
        self._point: Point | None = None
        self._visits, self._has_warned = 0, False
        self.log.info("Data: %s. Cite: %s.", source.name, source.citation)

    def get_allow_agnostic(self) -> bool:
        """Take no unknown parameter, so that Cobaya reports a misspelled one."""
        return False

    def get_can_support_params(self) -> list[str]:
        return ["fnl", *self._shape.parameters]

    def logp(self, _derived: Any = None, fnl: float = 1.0, **point: Any) -> float:
        if point != self._point:
            with self._reported():
                self._move_to(point)
        if not self._variance:  # the shape is zero here
            return 0.0
        mean = fnl * self._response
        return float(mean * (self._statistic - mean / 2) / self._variance)

    def _move_to(self, point: Point) -> None:
        self._shape.with_parameters(**point)  # refuses a value out of range
        projection = self._projector.project([point])
        for error in projection.refusals.values():
            raise error
        self._visits += 1
        is_due = self._visits <= _ALL_CHECKED or self._visits % _THEN_EVERY == 0
        if is_due and (doubt := self._projector.doubt(point)):
            # Data that are blind to the scale would rank runnings by their pivot alone.
            if doubt.fatal or (doubt.is_of_scale and self._visits > 1):
                raise ResolutionError(f"{doubt.text} Or narrow the priors.")
            if not self._has_warned:
                self._has_warned = True
                text = f"{doubt.text} Further such points are not reported."
                warn(text, AccuracyWarning)
        self._statistic, self._response = projection.statistic[0], projection.response[0]
        self._variance = projection.noise[0] @ projection.noise[0]
        self._point = point

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except BispecError as error:
            raise _LoggedError(self.log, "%s", error) from error
