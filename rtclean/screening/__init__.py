"""Choose the channels and the stretches of a recording that are fit to learn from."""
