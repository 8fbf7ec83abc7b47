"""The work of ``vlbr align``: a TextGrid for each recording of a corpus."""

import argparse
import os
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from vlbr_torch.aligning.aligner import Aligner
from vlbr_torch.audio.files import read_blocks
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.cli.folders import progress
from vlbr_torch.cli.jobs import Tally
from vlbr_torch.cli.paths import STANDARD, Inputs
from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io import outputs
from vlbr_torch.phonetics.language import Language
from vlbr_torch.phonetics.textgrid import Interval, format_textgrid
from vlbr_torch.training.data.corpora import Candidate, Utterance, take_inventory

_SUFFIX, _KIND = ".TextGrid", "align"


def align_corpus(args: argparse.Namespace) -> int:
    """Mirror RECORDINGS into OUT. Returns the exit status."""
    folder = Path(args.output)
    if args.output == STANDARD or folder.suffix.lower() == _SUFFIX.lower():
        raise VlbrError(f"{folder}: name a folder for the TextGrids")
    outputs.check_output_folder(folder, force=True)
    codec = Codec.load(args.model, args.device, trust=args.trust)
    language = codec.language(args.lexicon)
    by_output = _candidates_by_output(args.input)
    sources = (candidate.row.source for candidate in chain(*by_output.values()))
    inputs = Inputs(filter(None, [*sources, args.lexicon]), args.model)

    tally, recorded = Tally(skip_existing=False), outputs.recorded_digests(folder, _KIND)
    written: dict[str, str] = {}

    def is_own(name: str, path: Path) -> bool:
        return outputs.file_digest(path) == recorded.get(name)

    try:
        with progress(len(by_output)) as tally.done:
            for name, candidates in by_output.items():
                with tally.caught():
                    utterances, target = _usable(candidates), folder / name
                    inputs.protect(target)
                    outputs.check_output(target, args.force)
                    grid = _textgrid(codec.aligner, language, utterances)
                    with outputs.atomic_write(target, args.force, partial(is_own, name)) as file:
                        file.write(grid)
                    written[name] = outputs.file_digest(target)
                    tally.done()
    finally:
        if written:
            outputs.record_digests(folder, _KIND, recorded | written)
    return tally.status


def _candidates_by_output(source: str) -> dict[str, list[Candidate]]:
    """What a corpus lists, by the name of its TextGrid within OUT."""
    root, _, candidates = take_inventory(source, transcribed=True)
    if not candidates:
        raise VlbrError(f"{source}: holds no recordings")
    base = root if root.is_dir() else root.parent
    paths = [candidate.utterance.path for candidate in candidates]
    outside = [path.absolute().parent for path in paths if not path.is_relative_to(base)]
    by_output = defaultdict(list)
    for path, candidate in zip(paths, candidates, strict=True):
        parent = base if path.is_relative_to(base) else os.path.commonpath(outside)
        name = path.absolute().relative_to(parent).with_suffix(_SUFFIX)
        by_output[name.as_posix()].append(candidate)
    return by_output


def _usable(candidates: Sequence[Candidate]) -> list[Utterance]:
    """The utterances of one recording, in order of time."""
    paths = sorted({str(candidate.utterance.path) for candidate in candidates})
    if len(paths) > 1:
        raise VlbrError(f"{' and '.join(paths)}: would share a TextGrid; rename one")
    for candidate in candidates:
        if candidate.defect or not candidate.row.source:
            cause = candidate.defect or "no transcript; a.txt holds that of a.wav"
            raise VlbrError(f"{paths[0]}: {cause}")
    utterances = (candidate.utterance for candidate in candidates)
    return sorted(utterances, key=lambda utterance: utterance.span or (0, 0))


def _textgrid(aligner: Aligner, language: Language, utterances: Sequence[Utterance]) -> bytes:
    """Several speakers get two tiers each, named as the Montreal Forced Aligner names them."""
    has_speakers = len({utterance.speaker for utterance in utterances}) > 1
    tiers: dict[str, list[Interval]] = defaultdict(list)
    for utterance in utterances:
        path, offset = utterance.path, utterance.span[0] if utterance.span else 0.0
        name = f"{path}: from {offset:g} s" if offset else str(path)
        chunks = [utterance.read()] if utterance.span else read_blocks(path)
        with naming(name):
            segmentation, seconds = aligner.align(chunks, utterance.text, language, name)
        for level, intervals in segmentation._asdict().items():
            tier = tiers[f"{utterance.speaker} - {level}" if has_speakers else level]
            moved = [_moved(interval, offset) for interval in intervals]
            if tier and moved[0].start < tier[-1].end:
                raise VlbrError(f"{name}: overlaps the same speaker's utterance before it")
            tier += moved
    if utterance.span:
        seconds = sum(map(len, read_blocks(path, is_limited=False))) / SAMPLE_RATE
    return format_textgrid(tiers, max(seconds, *(tier[-1].end for tier in tiers.values())))


def _moved(interval: Interval, seconds: float) -> Interval:
    start, end, text = interval
    return Interval(round(start + seconds, 7), round(end + seconds, 7), text)
