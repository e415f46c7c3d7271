"""Forecasts, and the mode expansion that lets theory and data be processed apart."""
