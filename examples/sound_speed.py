"""Bound the speed of sound of inflation with Cobaya, and draw the result with GetDist.

    python sound_speed.py [DATA] [--quick]

DATA is planck-pr4 by default, or that release's file, or a file from 'bispec measure'.
"""

import argparse

import cobaya
from getdist import plots

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", nargs="?", default="planck-pr4")
parser.add_argument("--quick", action="store_true", help="take short chains")
arguments = parser.parse_args()

# The bound depends on the prior. These are flat in what sets the amplitudes of the templates:
# 1/c_s^2 - 1, and c_3 times that.
SPEED = {
    "slowness": {
        "prior": [0, 20_000],
        "ref": 50,
        "proposal": 200,
        "drop": True,
        "latex": "c_s^{-2} - 1",
    },
    "c_s": {"value": "lambda slowness: (1 + slowness)**-0.5", "latex": "c_s"},
}
CUBIC = {
    "cubic": {
        "prior": [-150_000, 50_000],
        "ref": 0,
        "proposal": 1000,
        "drop": True,
        "latex": r"\tilde c_3\,(c_s^{-2} - 1)",
    },
    "c_3": {"value": "lambda cubic, slowness: cubic / slowness"},
}


def sample(shape, parameters):
    likelihood = {"shape": shape, "data": arguments.data}
    length = (
        {"max_samples": 400}
        if arguments.quick
        else {"Rminus1_stop": 0.001, "Rminus1_cl_stop": 0.05}
    )
    _, sampler = cobaya.run(
        {
            "likelihood": {"bispec_plugins.cobaya.BispectrumLikelihood": likelihood},
            "params": parameters,
            "sampler": {"mcmc": {"seed": 1, "learn_proposal_Rminus1_max": 30, **length}},
        }
    )
    return sampler.samples(skip_samples=0.2, to_getdist=True)


chains = {
    "DBI": sample("dbi-inflation", SPEED),
    "single field": sample("single-field-inflation", SPEED | CUBIC),
}
plotter = plots.get_subplot_plotter(subplot_size=4)
plotter.make_figure(2, nx=2)
# In ln c_s these priors would pile up at small speeds, and so draw a closed contour. In the
# variables in which they are flat, the slow-roll point (0, 0) shows that nothing is detected.
plotter.plot_2d(chains["single field"], "slowness", "cubic", filled=True, ax=0)
plotter.get_axes(0).plot(0, 0, "k*", markersize=12, clip_on=False, label="slow roll")
plotter.get_axes(0).legend()
plotter.plot_1d(list(chains.values()), "slowness", colors=["C1", "C0"], ax=1)
plotter.get_axes(1).legend(list(chains))
for (name, chain), colour in zip(chains.items(), ["C1", "C0"]):
    bound = chain.confidence("c_s", 0.05, upper=False)
    plotter.add_x_marker(bound**-2 - 1, color=colour, ax=1)
    print(f"{name}: c_s >= {bound:.3f} at 95%")
plotter.export("sound_speed.png", dpi=110)
