"""What a GPU would wait for: the host's time, launches and waits, for a batch of 10 s clips."""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from unittest import mock

import torch
from torch import Tensor

from benchmarks.measure import Row, best_times, print_table, start_clock
from tests.simulated_gpu import simulated_gpu
from vlbr_torch import Codec
from vlbr_torch.audio.files import read_audio
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.batches import pack_tokens
from vlbr_torch.cli import options
from vlbr_torch.coding import rate
from vlbr_torch.evaluation.recordings import find_recordings
from vlbr_torch.ops.kernels import use_triton

_SAMPLES, _BITRATE = 10 * SAMPLE_RATE, 400


@torch.no_grad()
def host_times(model: str, clips: list[Tensor]) -> Iterator[Row]:
    """The work that stays on the CPU whatever the device."""
    codec = Codec.load(model)
    module, identity = codec.neural_codec, codec.model.identity
    sender = module.sender()
    analyses = sender.analyze(clips)
    rate_control = rate.RateControl(codec.coder, identity, sender.quantize, _BITRATE)
    with mock.patch.object(rate, "pack_tokens", wraps=pack_tokens) as spy:
        allocations, streams = zip(*sender.send(analyses, rate_control), strict=True)
    codings = sum(len(call.args[1]) for call in spy.call_args_list)
    budget = sum(rate.byte_budget(allocation.message, _BITRATE) for allocation in allocations)
    print(
        f"\n{len(clips)} streams were coded {codings} times in all, "
        f"and take {sum(map(len, streams))} of the {budget} bytes allowed."
    )
    tasks = {
        "Unpacking": partial(module.unpack, streams),
        "Rate control and packing": partial(sender.send, analyses, rate_control),
        "Packing alone": partial(pack_tokens, codec.coder, module.unpack(streams), identity),
    }
    seconds = best_times([*tasks.values()], time.process_time)
    return ([name, 1e3 * spent] for name, spent in zip(tasks, seconds, strict=True))


def launches(model: str, clips: list[Tensor]) -> Iterator[Row]:
    """On the simulated GPU, with the audio already there. Copies count as launches."""
    with simulated_gpu() as gpu:
        codec = Codec.load(model, gpu.device)
        clips = [clip.to(gpu.device) for clip in clips]
        for name, enabled in ("PyTorch", False), ("Triton", True):
            with use_triton(enabled):
                codec.decode(codec.encode(clips[0], SAMPLE_RATE))  # constants go there once
                with gpu.traffic() as encoding:
                    streams = codec.encode(clips, SAMPLE_RATE)
                with gpu.traffic() as decoding:
                    codec.decode(streams)
            counts = [(traffic.kernels, len(traffic.waits)) for traffic in (encoding, decoding)]
            yield [name, *(f"{count:,}" for pair in counts for count in pair)]


def main() -> None:
    parts = ("times", "launches")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", metavar="SET", help="recordings, which are joined and cut")
    parser.add_argument("--batch", type=options.positive, default=32, help="default: 32")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options.add_model(parser)
    args = parser.parse_args()
    start_clock(cpu_time=True)
    speech = torch.cat([read_audio(item.path) for item in find_recordings(args.source)])
    if len(speech) < args.batch * _SAMPLES:
        parser.error(f"{args.source} holds less than {args.batch} × 10 s")
    clips = list(speech.split(_SAMPLES)[: args.batch])
    if "times" in args.only:
        print_table("Host's work | ms", host_times(args.model, clips))
    if "launches" in args.only:
        titles = "Recursions | Encode, launches | Waits | Decode, launches | Waits"
        print_table(titles, launches(args.model, clips))


if __name__ == "__main__":
    main()
