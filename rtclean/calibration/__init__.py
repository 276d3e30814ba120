"""Recording in, model out."""

from rtclean.calibration.procedure import calibrate

__all__ = ["calibrate"]
