"""From the files that listeners send back to a table."""
