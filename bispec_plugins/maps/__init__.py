"""Maps: simulation, measurement and the estimate of f_NL. Needs the extra `maps`."""
