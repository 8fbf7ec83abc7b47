"""Fine-tune a model under a loss of your own, and see what that does to the decoded speech.

Usage: python examples/finetune_own_loss.py RECORDING [OVERRIDE ...]

The training alone is also a command:

    vlbr train experiment=finetune data.root=RECORDING name=mine \\
        'synthesizer.losses.mine={_target_:my_losses.Tilt,weight:5}'
"""

import json
import sys

import torch
from my_losses import Tilt

from vlbr_torch import NeuralCodec
from vlbr_torch.audio.files import read_audio
from vlbr_torch.training.main import open_run


@torch.no_grad()
def tilt_error(model_name, audio):
    model = NeuralCodec.load(model_name)  # no `trust` is needed, since a model holds no loss
    decoded = model.generate(model.encode(audio[None], bitrate=400))
    return Tilt()(decoded, model.prepare([audio]).features).item()


if __name__ == "__main__":
    recording, *overrides = sys.argv[1:]
    settings = ["experiment=finetune", f"data.root={json.dumps(recording)}", "name=mine"]
    settings += [
        "synthesizer.steps=50",
        "synthesizer.losses.mine={_target_:my_losses.Tilt,weight:5}",
    ]
    run = open_run([*settings, *overrides])
    folder = run.execute()  # the curve train/mine is in runs/mine/curves

    audio = read_audio(recording)
    print("error before", tilt_error(run.config["base"]["model"], audio))
    print("error after", tilt_error(folder, audio))
