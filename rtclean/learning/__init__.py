"""Clean with no calibration: start from a typical head, and learn this one from the stream."""
