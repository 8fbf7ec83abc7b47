"""Speech with marked words, as the statistics that emphasis models are trained on."""

import csv
import lzma
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE, rescale_durations
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.hmm.hsmm.voice import STATES, HsmmVoice, state_durations
from vlbr_torch.phonetics.full_context import full_context_labels
from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.emphasis.table import TYPES, Category, categorize, phone_types
from vlbr_torch.training.clustering import pool
from vlbr_torch.training.hmm.syllables import Aligned
from vlbr_torch.training.prosody.intonation import without_outliers
from vlbr_torch.training.run import Run

#: The label of the most prominent words in the Helsinki Prosody Corpus.
_PROMINENT = "2"


class Recording(NamedTuple):
    """An utterance in the frames of a voice: each phone's ``durations``, and ``f0 (T,)`` in Hz."""

    speaker: str
    script: Script
    durations: list[int]
    f0: Tensor


def read_recordings(run: Run, utterances: Iterable[Aligned], hop: int) -> list[Recording]:
    """Aligned utterances in frames of ``hop`` samples. Their transcripts can mark a ``*word*``."""
    recordings = []
    for utterance, found in utterances:
        script = Script.from_transcript(utterance.text, found)
        f0 = without_outliers(run.features(utterance).f0)
        f0 = f0[torch.arange(0, len(f0) * found.hop, hop) // found.hop]
        durations = rescale_durations(list(found.durations), found.hop, hop, len(f0))
        recordings.append(Recording(utterance.speaker, script, durations, f0))
    return recordings


def mark_prominent(utterances: Iterable[Aligned], tables: Sequence[Path]) -> Iterator[Aligned]:
    """The utterances that ``tables`` label in full, with their most prominent words marked.

    A table is xz-compressed, with a row for each word and the columns ``utt`` and ``prominence``.
    """
    levels = defaultdict(list)
    for path in tables:
        try:
            with lzma.open(path, "rt", encoding="utf-8", newline="") as file:
                for row in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE):
                    levels[row["utt"]].append(row["prominence"])
        except (OSError, EOFError, lzma.LZMAError, KeyError, UnicodeError) as error:
            raise VlbrError(f"{path}: not a table of prominence labels ({error})") from error
    for utterance, found in utterances:
        said, own = utterance.text.split(), levels[utterance.id]
        if len(own) == len(said) and "NA" not in own:
            marked = (f"*{w}*" if k == _PROMINENT else w for w, k in zip(said, own, strict=True))
            yield utterance._replace(text=" ".join(marked)), found


@dataclass(frozen=True)
class Observations:
    """The ``N`` phones of a corpus, without its pauses.

    Attributes:
        labels: Their full contexts.
        categories: ``(N,)``
        types: ``(N,)``
        rows: Statistics ``[n, Σx, Σx²]`` for each tree of a stream: ``(N, STATES, 3)`` for
            ``log_f0``, and ``(N, 1, 1 + 2 * STATES)`` for ``duration``.
    """

    labels: list[str]
    categories: Tensor
    types: Tensor
    rows: dict[str, Tensor]

    @classmethod
    def of(cls, recordings: Sequence[Recording], voice: HsmmVoice) -> "Observations":
        """Divide phones into states by the voice's durations, and move all pitch to its level."""
        labels = [
            label for recording in recordings for label in full_context_labels(recording.script)
        ]
        states = voice.gaussians_at(voice.leaves(labels))
        lengths = [frames for recording in recordings for frames in recording.durations]
        frames = state_durations(states["duration"], lengths)

        pitch = voice.streams["log_f0"]
        level = float(pitch.mean[:, 0] @ pitch.weight / pitch.weight.sum())
        log_f0 = _centred_log_f0(recordings).double() + level
        powers = torch.stack([log_f0.isfinite(), log_f0, log_f0.square()], dim=1).nan_to_num()
        by_state = pool(powers, torch.repeat_interleave(frames.flatten()), frames.numel())
        timing = torch.cat([torch.ones(len(frames), 1), frames, frames.square()], dim=1).double()

        types = phone_types(phone for recording in recordings for phone in recording.script.phones)
        spoken = types >= 0
        return cls(
            [label for label, kept in zip(labels, spoken.tolist(), strict=True) if kept],
            torch.cat([categorize(recording.script) for recording in recordings])[spoken],
            types[spoken],
            {"log_f0": by_state.view(-1, STATES, 3)[spoken], "duration": timing[spoken, None]},
        )

    def tables(self, hop: int) -> dict[str, Tensor]:
        """The paper's Table 1 for this corpus: ``(types, categories)`` Hz and ms.

        An empty cell takes the mean of all the phones.
        """
        voiced, total, _ = self.rows["log_f0"].sum(1).unbind(1)
        frames = self.rows["duration"][:, 0, 1 : 1 + STATES].sum(1)
        values = {"log_f0": (total / voiced).exp(), "duration": frames * 1000 * hop / SAMPLE_RATE}
        cell, tables = self.types * len(Category) + self.categories, {}
        for name, value in values.items():
            known = torch.stack([value.isfinite(), value.nan_to_num()], dim=1)
            count, sums = pool(known, cell, len(TYPES) * len(Category)).unbind(1)
            means = (sums / count).where(count > 0, value.nanmean())
            tables[name] = means.view(len(TYPES), -1).float()
        return tables


def _centred_log_f0(recordings: Sequence[Recording]) -> Tensor:
    """``(F,)`` ln F0 of all the frames less its speaker's median, NaN where unvoiced."""
    tracks = [recording.f0.where(recording.f0 > 0, torch.nan).log() for recording in recordings]
    spoken = defaultdict(list)
    for recording, track in zip(recordings, tracks, strict=True):
        spoken[recording.speaker].append(track)
    means = {speaker: torch.cat(own).nanmedian() for speaker, own in spoken.items()}
    return torch.cat(
        [x - means[recording.speaker] for recording, x in zip(recordings, tracks, strict=True)]
    )
