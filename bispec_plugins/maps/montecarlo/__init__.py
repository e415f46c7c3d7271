"""What simulations give: the linear term, the errors and the calibration of a mask."""
