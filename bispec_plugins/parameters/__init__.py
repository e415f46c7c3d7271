"""Cosmological parameters in the dialects of CAMB and CLASS."""
