"""The mathematics of calibration, on arrays alone."""
