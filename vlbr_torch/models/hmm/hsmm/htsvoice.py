"""An HSMM voice in the ``.htsvoice`` format, version 1.0, which hts_engine plays."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from vlbr_torch.audio.features import ALPHA
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.warping import bands_to_mcep
from vlbr_torch.models.hmm.hsmm.voice import STATES, WINDOWS, HsmmVoice
from vlbr_torch.ops.deltas import HTS_WINDOWS
from vlbr_torch.ops.warp import log_spectrum_matrix
from vlbr_torch.phonetics.questions import Question, format_questions
from vlbr_torch.phonetics.trees import Forest

#: hts_engine makes 16-bit samples, so its first coefficient is this much above ours.
GAIN = math.log(32768)
_FILTER_TAPS = 31
_COMMENT = "COMMENT:vlbr-torch"
_SINGLE_LEAF = Forest(torch.zeros(0, 3, dtype=torch.long), torch.tensor([~0]))


def to_htsvoice(voice: HsmmVoice, use_gv: bool = True) -> bytes:
    """The file's contents: durations, spectrum, log F0 and a filter for mixed excitation.

    Without ``use_gv``, hts_engine generates the most likely trajectories, with no global variance.
    """
    questions = voice.contexts.questions
    mcep, log_f0, noise, duration = (
        voice.streams[name] for name in ("mcep", "log_f0", "aperiodicity", "duration")
    )
    coefficients, bands = mcep.mean.shape[1] // WINDOWS, noise.mean.shape[1] // WINDOWS
    louder = mcep.mean.clone()
    louder[:, 0] += GAIN
    filters = _pulse_filters(noise.mean[:, :bands], coefficients - 1)
    models = {
        "DURATION_{}": (duration.forest, [duration.mean, duration.variance]),
        "STREAM_{}[MCP]": (mcep.forest, [louder, mcep.variance]),
        "STREAM_{}[LF0]": (log_f0.forest, [log_f0.mean, log_f0.variance, log_f0.weight[:, None]]),
        "STREAM_{}[LPF]": (noise.forest, [filters, torch.ones_like(filters)]),
    }
    if use_gv:
        models["GV_{}[MCP]"] = (_SINGLE_LEAF, list(voice.global_variance[:, None, :-1]))
        models["GV_{}[LF0]"] = (_SINGLE_LEAF, list(voice.global_variance[:, None, -1:]))
    windows = [" ".join(map(str, [len(taps), *taps])) + "\n" for taps in [(1.0,), *HTS_WINDOWS]]
    sections = {
        f"STREAM_WIN[{name}]": [window.encode() for window in windows[:count]]
        for name, count in (("MCP", WINDOWS), ("LF0", WINDOWS), ("LPF", 1))
    }
    for key, (forest, columns) in models.items():
        trees, pdfs = _model(forest, torch.cat(columns, dim=1), questions)
        sections |= {key.format("PDF"): [pdfs], key.format("TREE"): [trees]}

    data, positions = bytearray(), []
    for key, pieces in sections.items():
        ranges = []
        for piece in pieces:
            ranges.append(f"{len(data)}-{len(data) + len(piece) - 1}")
            data += piece
        positions.append(f"{key}:{','.join(ranges)}")
    header = [*_settings(voice.hop, coefficients, use_gv), "[POSITION]", *positions, "[DATA]", ""]
    return "\n".join(header).encode() + bytes(data)


def is_own_htsvoice(path: Path) -> bool:
    """Whether a file has the comment that `to_htsvoice` puts in its header."""
    with path.open("rb") as file:
        head = file.read(1024)
    return head.startswith(b"[GLOBAL]\n") and f"\n{_COMMENT}\n".encode() in head


def _settings(hop: int, coefficients: int, use_gv: bool) -> list[str]:
    streams = {
        "VECTOR_LENGTH": (coefficients, 1, _FILTER_TAPS),
        "IS_MSD": (0, 1, 0),
        "NUM_WINDOWS": (WINDOWS, WINDOWS, 1),
        "USE_GV": (int(use_gv), int(use_gv), 0),
        "OPTION": (f"ALPHA={ALPHA}", "", ""),
    }
    return [
        "[GLOBAL]",
        "HTS_VOICE_VERSION:1.0",
        f"SAMPLING_FREQUENCY:{SAMPLE_RATE}",
        f"FRAME_PERIOD:{hop}",
        f"NUM_STATES:{STATES}",
        "NUM_STREAMS:3",
        "STREAM_TYPE:MCP,LF0,LPF",
        "FULLCONTEXT_FORMAT:HTS_TTS_ENG",
        "FULLCONTEXT_VERSION:1.0",
        'GV_OFF_CONTEXT:"*-pau+*","*-sil+*"',
        _COMMENT,
        "[STREAM]",
        *(
            f"{key}[{name}]:{value}"
            for key, values in streams.items()
            for name, value in zip(("MCP", "LF0", "LPF"), values, strict=True)
        ),
    ]


def _model(forest: Forest, leaves: Tensor, questions: Sequence[Question]) -> tuple[bytes, bytes]:
    """The text of the trees, and the binary table of ``leaves (L, K)`` in the trees' order."""
    nodes = forest.nodes.tolist()
    lines, orders = [], []
    for state, root in enumerate(forest.roots.tolist(), start=2):
        tree, order = _tree(nodes, root, questions, state)
        lines += ["", f"{{*}}[{state}]", *tree]
        orders.append(order)
    asked = format_questions(questions[index] for index in sorted({node[0] for node in nodes}))
    counts = torch.tensor([len(order) for order in orders]).numpy().astype("<u4")
    table = leaves[[leaf for order in orders for leaf in order]].cpu().numpy().astype("<f4")
    return (asked + "\n".join([*lines, ""])).encode(), counts.tobytes() + table.tobytes()


def _tree(
    nodes: list[list[int]], root: int, questions: Sequence[Question], state: int
) -> tuple[list[str], list[int]]:
    """A tree's lines and leaves. Nodes count down from 0, leaves up from 1; no comes first."""
    inner: list[int] = []
    leaves: list[int] = []

    def name(link: int) -> str:
        if link >= 0:
            inner.append(link)
            return str(1 - len(inner))
        leaves.append(~link)
        return f'"s{state}_{len(leaves)}"'

    top = name(root)
    lines = []
    for number, row in enumerate(inner):  # which grows as the children are named
        question, no, yes = nodes[row]
        lines.append(f"{-number} {questions[question].name} {name(no)} {name(yes)}")
    return (["{", *lines, "}"] if inner else [top]), leaves


def _pulse_filters(log_noise: Tensor, order: int) -> Tensor:
    """Zero-phase filters ``(L, taps)`` for band aperiodicities ``(L, bands)``.

    hts_engine sends pulses through the filter H and noise through 1 − H. Their amplitudes are set
    in the ratio that the aperiodicity gives.
    """
    to_spectrum = log_spectrum_matrix(order, ALPHA, 129).to(log_noise)
    to_mcep = bands_to_mcep(log_noise.shape[1], order).to(log_noise)
    noise = (log_noise @ to_mcep @ to_spectrum).exp().clamp(max=1)
    pulses = (1 - noise.square()).sqrt()
    response = torch.fft.irfft(pulses / (pulses + noise)).roll(_FILTER_TAPS // 2, dims=1)
    window = torch.hann_window(_FILTER_TAPS + 2, periodic=False)[1:-1].to(log_noise)
    return response[:, :_FILTER_TAPS] * window
