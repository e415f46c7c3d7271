"""Pictures of shapes, bispectra and constraints. Each function returns a matplotlib `Figure`."""

from bispec_plugins.analysis.expansions import plot_expansion
from bispec_plugins.analysis.forecasts.amplitudes import plot_forecast
from bispec_plugins.analysis.forecasts.comparisons import plot_comparison
from bispec_plugins.analysis.forecasts.parameters import plot_ellipses
from bispec_plugins.bispectrum.figures import KINDS, plot
from bispec_plugins.constraints.figures import plot_constraint, plot_orthogonal
from bispec_plugins.constraints.result import plot_likelihoods
from bispec_plugins.constraints.scan_figures import plot_scan
from bispec_plugins.engine.verification import plot_verification
from bispec_plugins.framework.shape_sources import plot_shape
from bispec_plugins.maps.estimates import plot_amplitudes
from bispec_plugins.maps.views.by_lmax import plot_by_lmax
from bispec_plugins.maps.views.signal_to_noise import plot_signal_to_noise
from bispec_plugins.plots import panels as panels
from bispec_plugins.results.display import ResultFigure
from bispec_plugins.results.figures import save_figure

__all__ = [
    "KINDS",
    "ResultFigure",
    "plot",
    "plot_amplitudes",
    "plot_by_lmax",
    "plot_comparison",
    "plot_constraint",
    "plot_ellipses",
    "plot_expansion",
    "plot_forecast",
    "plot_likelihoods",
    "plot_orthogonal",
    "plot_scan",
    "plot_shape",
    "plot_signal_to_noise",
    "plot_verification",
    "save_figure",
]
