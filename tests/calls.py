"""Live calls whose packets can be compared."""


def seeded_encoder(codec, **options):
    """An encoder that makes the same packets of the same samples, as others with its seed do."""
    encoder = codec.encoder(**options)
    encoder.seed = b""
    return encoder
