"""Pictures of shapes and bispectra. Each function returns a matplotlib `Figure`."""

from bispec_plugins.plots.figures import KINDS, plot, plot_forecast, plot_shape, save_figure

__all__ = ["KINDS", "plot", "plot_forecast", "plot_shape", "save_figure"]
