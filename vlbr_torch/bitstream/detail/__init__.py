"""The detail layer: the codes of a neural encoder, with one codec for each kind of them."""
