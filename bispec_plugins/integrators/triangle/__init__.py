"""The paper's method: b = amplitude (2/pi)^3 int d(alpha) d(beta) S I^T I^G over a triangle."""
