"""Where samples come from, and how they are matched to a model."""
