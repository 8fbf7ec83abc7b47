"""The one exception that bad input raises."""


class VlbrError(ValueError):
    """Input that cannot be used. The text is one line that names the cause."""
