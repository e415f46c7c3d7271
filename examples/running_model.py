"""From a model that runs with scale to Planck's bound on it, a figure and a table for a paper.

    python running_model.py [DATA]

DATA is cmb-best by default, which downloads over 400 MB once, or the path of that file.
"""

import sys

import numpy as np

import bispec_plugins as bp
from bispec_plugins import plots


def running_dbi(k1, k2, k3, *, power, c_s=0.05, n=0.0):
    """DBI inflation whose speed of sound is c_s at K = 0.15/Mpc, and falls as K^(-n/2)."""
    speed = c_s * ((k1 + k2 + k3) / 0.15) ** (-n / 2)
    return 35 / 108 * (1 - 1 / speed**2) * bp.shape("dbi")(k1, k2, k3, power=power)


model = bp.Shape(running_dbi, symbols={"n": r"n_\mathrm{NG}", "c_s": "c_s"})
data = bp.load_data(sys.argv[1] if len(sys.argv) > 1 else "cmb-best")
scan = bp.scan(model, {"n": np.linspace(-0.8, 0.8, 17).round(1)}, data)
print(scan)
# The model includes its amplitude, so it predicts f_NL = 1.
print("Excluded at 95%: n =", scan.grid["n"][scan.excluded(0.95)].round(2))
plots.save_figure(scan.plot("band"), "running_model.png", overwrite=True)
scan.save("running_model.tex", overwrite=True)
