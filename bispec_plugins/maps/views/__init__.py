"""Other views of a measurement: f_NL against lmax, and the smoothed signal to noise."""
