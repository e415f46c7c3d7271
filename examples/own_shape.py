"""From a function to its bispectrum, a file, a picture and a forecast."""

import bispec_plugins as bp
from bispec_plugins import plots


def my_model(k1, k2, k3):
    return 27 * k1 * k2 * k3 / (k1 + k2 + k3) ** 3


b = bp.compute(my_model, lmax=2000)
print(f"b(200, 300, 500) = {b(200, 300, 500):.4e} +- {b.uncertainty(200, 300, 500):.0e} muK^3")
b.save("my_model.h5", overwrite=True)
plots.save_figure(plots.plot(b), "my_model.png", overwrite=True)
print(f"cosine with equilateral: {bp.cosine(my_model, 'equilateral'):.3f}")
print(bp.forecast([b, "local"], experiment="planck"))
