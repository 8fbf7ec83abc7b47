"""Learn an equaliser for a muffled microphone, by gradients through the whole frozen codec.

The loss compares the decoded speech with the clean recording, and charges for the stream's bits.

Usage: python examples/learn_equaliser.py RECORDING
"""

import sys

import torch
from torch.nn import functional

from vlbr_torch import NeuralCodec
from vlbr_torch.audio.files import read_audio
from vlbr_torch.training.neural.losses import multi_resolution_loss


def equalise(audio, log_gains):
    """Filter ``(B, N)`` samples by gains that are evenly spaced from 0 Hz to 8 kHz."""
    spectrum = torch.fft.rfft(audio)
    curve = functional.interpolate(log_gains[None, None], spectrum.shape[1], mode="linear")[0]
    return torch.fft.irfft(spectrum * curve.exp(), audio.shape[1])


clean = read_audio(sys.argv[1])[None, :32000]
muffled = equalise(clean, torch.linspace(0, -3, 8))

model = NeuralCodec.load("general-2").requires_grad_(False)
log_gains = torch.zeros(8, requires_grad=True)
optimizer = torch.optim.Adam([log_gains], lr=0.2)

for step in range(11):
    output = model(equalise(muffled, log_gains), rate_level=20)
    loss = multi_resolution_loss(output.audio, clean) + 1e-4 * output.bits.mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 5 == 0:
        print(f"step {step:2}: {output.bits.item():.0f} bits, loss {loss.item():.3f}")
