"""Make the README's listening samples from the demo's sentence. It needs codec2 and sox.

python docs/samples.py docs/samples

They are FLAC, which browsers play, so that no second codec colours what is heard.
"""

import argparse
from pathlib import Path

from vlbr_torch import Codec
from vlbr_torch.audio.files import read_blocks, write_blocks
from vlbr_torch.cli.demo import example_recording
from vlbr_torch.evaluation.commands import one_line_errors
from vlbr_torch.evaluation.spool import spool
from vlbr_torch.evaluation.transmission import load_systems

CONDITIONS = ["100", "200", "400", "1000", "codec2-700C"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
folder = parser.parse_args().folder

with one_line_errors(folder), spool(read_blocks(example_recording())) as original:
    systems = load_systems(Codec.load("general"), CONDITIONS)
    write_blocks(folder / "original.flac", original.chunks(), force=True)
    for system in systems:
        stream, decoded = system.transmit(original, "")
        name = system.name if system.nominal_rate else f"vlbr-{system.name}"
        write_blocks(folder / f"{name}.flac", decoded, force=True)
        print(f"{name}: {len(stream)} bytes")
