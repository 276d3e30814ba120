"""Clean with no calibration: start from the template head, and learn this one from the stream."""
