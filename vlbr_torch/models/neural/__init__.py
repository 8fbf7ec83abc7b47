"""The networks of the neural codec. `vlbr_torch.NeuralCodec` joins them.

They count time in three kinds of frame: T feature frames of 10 ms, frames of phones of 20 ms, and
L latent frames of 40 ms. Most layers run once in each latent frame.
"""
