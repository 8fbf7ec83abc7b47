"""Version 2 of the stream format."""
