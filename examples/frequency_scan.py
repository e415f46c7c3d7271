"""Hide a feature in a simulated sky, measure the sky once, and scan for the frequency."""

import numpy as np
from matplotlib.figure import Figure

import bispec_plugins as bp

LMAX, OMEGA = 150, 600.0
truth = bp.shape("feature", omega=OMEGA)
fnl = 6 * bp.forecast(truth, lmax=LMAX).sigma[0]
measurement = bp.measure(bp.simulate(truth, fnl=fnl, lmax=LMAX, seed=1), lmax=LMAX, order=32)

omegas = np.arange(100.0, 1101, 50)
scan = measurement.estimate([bp.shape("feature", omega=omega) for omega in omegas])
ln_l = scan.log_likelihood()
best = ln_l.argmax()
print(f"input:    omega = {OMEGA:g} Mpc, f_NL = {fnl:.0f}")
print(
    f"best fit: omega = {omegas[best]:g} Mpc, f_NL = {scan.fnl[best]:.0f} +- {scan.sigma[best]:.0f}"
)

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.add_subplot(
    xlabel=r"$\omega$ [Mpc]", ylabel=r"$\ln L(\hat f_\mathrm{NL}) - \ln L(0)$"
)
axes.plot(omegas, ln_l, marker="o")
axes.axvline(OMEGA, color="0.5", linestyle=":", label="input")
axes.legend()
figure.savefig("frequency_scan.png", dpi=110)
