"""Turn a padded batch into tokens, count its bits at three rates, and decode it.

Usage: python examples/tokens_and_bits.py RECORDING ...
"""

import sys

import torch
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch import NeuralCodec
from vlbr_torch.audio.files import read_audio

recordings = [read_audio(path) for path in sys.argv[1:]]
audio = pad_sequence(recordings, batch_first=True)
lengths = torch.tensor([len(recording) for recording in recordings])

model = NeuralCodec.load("general-2")
seconds = lengths / model.sample_rate

with torch.no_grad():
    for rate_level in (5, 20, 40):
        tokens = model.encode(audio, lengths, rate_level=rate_level)
        bitrates = model.bits(tokens) / seconds
        print(f"rate level {rate_level}: bit/s", *bitrates.round().int().tolist())

    tokens = model.encode(audio, lengths, bitrate=400)
    streams = model.pack(tokens)
    speech = model.decode(model.unpack(streams))

print("phones", tuple(tokens.phones.shape), "codes", tuple(tokens.codes.shape))
print("speech", tuple(speech.shape), "from bytes", *map(len, streams))
