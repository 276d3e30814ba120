"""What turns a chunk into a clean chunk, and learns from it. It works on arrays only."""
