"""Fisher forecasts of amplitudes and of parameters."""
