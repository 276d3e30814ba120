"""Learn from the stream in another process, so that no fit can delay it."""
