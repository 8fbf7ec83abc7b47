"""From a message to bytes and back."""
