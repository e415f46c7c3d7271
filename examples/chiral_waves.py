"""From a model of chiral gravitational waves to LiteBIRD's error on it, as chiral_waves.png."""

import numpy as np
from matplotlib.figure import Figure

import bispec_plugins as bp


def chiral(k1, k2, k3):
    _, e = bp.triangle_frame(k1, k2, k3, legs=("h+", "h+", "h+"))
    contraction = np.einsum("...ij,...jk,...ki->...", *e).real
    return contraction * 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


b = bp.compute(bp.correlators({("h+", "h+", "h+"): chiral}), lmax=100, fields="TEB")
figure = Figure(figsize=(6, 3.8), layout="constrained")
axes = figure.add_subplot(xlabel=r"$\ell_\mathrm{max}$", ylabel=r"$\sigma(f_\mathrm{NL})$")
for fields in ("T", "TE", "TEB"):
    of_b = {"lensing_b": 0.5} if "B" in fields else {}
    f = bp.forecast(b, fields=fields, experiment="litebird", r=0.001, **of_b)
    axes.semilogy(f.lmax_values, f.sigma_by_lmax, label=f"{fields}: {f.sigma[0]:.4g}")
axes.legend(title="LiteBIRD, $r = 0.001$")
figure.savefig("chiral_waves.png", dpi=110)
