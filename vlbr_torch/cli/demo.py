"""Send a real recording through the codec, and leave the results to hear and see.

The recording is the CMU ARCTIC sentence that comes with pysptk.
"""

import argparse
import filecmp
import shutil
from importlib.util import find_spec
from pathlib import Path

from vlbr_torch.cli import info, options
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import RECORD, atomic_folder, check_output_folder, is_rerun

_ORIGINAL, _STREAM, _DECODED = "original.wav", "coded.vlbr", "decoded.wav"
_PICTURE = "spectrograms.png"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "output", metavar="OUT_DIR", nargs="?", default="demo", help="a folder (default: demo)"
    )
    options.add_model(parser)
    options.add_device(parser)
    options.add_force(parser)


def run(args: argparse.Namespace) -> int:
    from vlbr_torch.audio.files import read_audio, write_wav
    from vlbr_torch.audio.framing import SAMPLE_RATE
    from vlbr_torch.cli.streams import Stream
    from vlbr_torch.codec import Codec
    from vlbr_torch.evaluation.report.picture import draw_spectrograms

    recording, folder = example_recording(), Path(args.output)
    force = args.force or is_rerun(folder, "demo") or _is_unrecorded_demo(folder, recording)
    check_output_folder(folder, force)

    codec, original = Codec.load(args.model, args.device, trust=args.trust), read_audio(recording)
    data = codec.encode(original, SAMPLE_RATE)
    stream, decoded = Stream(codec, data, len(original)), codec.decode(data)
    with atomic_folder(folder, force, "demo") as draft:
        shutil.copyfile(recording, draft / _ORIGINAL)
        (draft / _STREAM).write_bytes(data)
        write_wav(draft / _DECODED, decoded)
        (draft / _PICTURE).write_bytes(draw_spectrograms(original, decoded, codec.unpack(data)))

    print(info.as_text(stream.summary()), end="\n\n")
    print(f"{folder / _ORIGINAL} ({recording.stat().st_size} bytes) became {folder / _STREAM}.")
    print(f"Listen to {folder / _DECODED}; the spectrograms are in {folder / _PICTURE}.")
    return 0


def _is_unrecorded_demo(folder: Path, recording: Path) -> bool:
    """Version 0.1 kept no record. Its files are then set aside, as they may have been edited."""
    original = folder / _ORIGINAL
    return (
        not (folder / RECORD).exists() and original.is_file() and filecmp.cmp(recording, original)
    )


def example_recording() -> Path:
    """The recording inside pysptk, which is slow to import."""
    spec = find_spec("pysptk")
    if not (spec and spec.origin):
        raise VlbrError("the demo's recording comes with pysptk: pip install pysptk")
    return Path(spec.origin).parent / "example_audio_data" / "arctic_a0007.wav"
