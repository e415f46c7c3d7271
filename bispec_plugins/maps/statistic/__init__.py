"""The weighting of a sky, its checks, and the linear, quadratic and cubic terms of its maps."""
