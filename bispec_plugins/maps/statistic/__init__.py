"""The weighting of a sky, and the linear, quadratic and cubic terms of its filtered maps."""
