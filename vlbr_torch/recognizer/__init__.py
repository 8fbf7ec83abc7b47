"""From acoustic features to phones and their times."""
