"""How the stream and the cleaning are doing."""
