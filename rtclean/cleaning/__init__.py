"""The `Cleaner`, and what calibration hands to it. Arrays only."""
