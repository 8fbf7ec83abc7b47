"""Scoring finished runs on the test recordings that they have in common."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from vlbr_torch.codec import Codec
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.evaluation.metrics.comparison import DISTORTION, ESTOI, PITCH_ERROR
from vlbr_torch.evaluation.paired import Column, PairedTable
from vlbr_torch.evaluation.recordings import Recording, as_recordings
from vlbr_torch.evaluation.runner import Runner
from vlbr_torch.evaluation.runs import FinishedRun, differing_settings
from vlbr_torch.evaluation.scoring import WORD_ERROR, Scores, load_metrics
from vlbr_torch.evaluation.spool import Spool
from vlbr_torch.evaluation.system import System, Transmission
from vlbr_torch.evaluation.text_codec import TextCodec
from vlbr_torch.evaluation.transmission import DEFAULT, load_systems
from vlbr_torch.evaluation.voices import TrainedVoice
from vlbr_torch.parts import Parts
from vlbr_torch.training.data.manifest import TEST_MANIFEST, Keyed

log = logging.getLogger(__name__)


def compare_runs(
    runs: Mapping[str, FinishedRun],
    recordings: Sequence[Recording] | None = None,
    asr: str | None = None,
    device: str = "cpu",
) -> PairedTable:
    """Code ``recordings``, or else the runs' common test split, with each run's model.

    A whole codec codes at its own bit rate. A `TrainedVoice` and a `TextCodec` need the test
    split's alignments.
    """
    aligned: dict[str, TrainedVoice | TextCodec] = {}
    for name, run in runs.items():
        if "coder" not in run.model.parts:
            aligned[name] = TrainedVoice(run)
        elif Parts(run.model.parts).needs_text:
            aligned[name] = TextCodec(run, device)
    keys: dict[str, str] = {}
    if recordings is None:
        tests = {name: (aligned.get(name) or run).test for name, run in runs.items()}
        utterances, hashes = zip(*common_test(tests), strict=True)
        recordings = as_recordings(utterances)
        keys = {recording.name: key for recording, key in zip(recordings, hashes, strict=True)}
    elif aligned:
        raise VlbrError(
            f"{next(iter(aligned))}: needs aligned text, so it can say only its test split"
        )
    Runner([]).check(recordings)

    systems = {}
    for number, (name, run) in enumerate(runs.items(), 1):
        with naming(name):
            if name in aligned:
                system = _aligned_system(aligned[name], keys)
            else:
                system = _codec_system(Codec(run.model, device), recordings[0])
        systems[name] = replace(system, name=f"run-{number}")  # which names a folder
    runner = Runner(list(systems.values()), load_metrics(recordings, asr, ()))
    with TemporaryDirectory() as scratch:
        results = runner.run(recordings, Path(scratch))

    seconds = [scores.seconds for scores in results]
    columns = {
        "bits_per_second": Column("bit/s", ".0f", seconds),
        DISTORTION: Column("Distortion, dB", ".2f", seconds),
        "f0_cents": Column("F0 error, cents", ".0f", seconds),
        ESTOI: Column("ESTOI", ".3f"),
    }
    if asr is not None:
        columns[WORD_ERROR] = Column("Word errors, %", ".1f", [scores.words for scores in results])
    values = {name: _figures(results, system.name) for name, system in systems.items()}
    return PairedTable("run", values, columns, differing_settings(runs))


def common_test(tests: Mapping[str, Sequence[Keyed]]) -> list[Keyed]:
    """The first run's test utterances whose audio all the other runs held out too."""
    for name, test in tests.items():
        if not test:
            raise VlbrError(
                f"{name}: its {TEST_MANIFEST} lists nothing to test it on; train it again "
                "with more recordings or with data.test, or for a whole codec give --set"
            )
    shared = set.intersection(*({key for _, key in test} for test in tests.values()))
    common = [(utterance, key) for utterance, key in next(iter(tests.values())) if key in shared]
    if not common:
        raise VlbrError(
            f"{', '.join(tests)}: no test recording is common to all; train them with the same "
            "data.test and speaker, or for whole codecs give --set"
        )
    if (most := max(map(len, tests.values()))) > len(common):
        log.warning("only %d of up to %d test recordings are common to the runs", len(common), most)
    return common


def _codec_system(codec: Codec, trial: Recording) -> System:
    codec.encode_blocks(trial.blocks())  # a model that cannot encode is named before the long work
    return load_systems(codec, [DEFAULT])[0]


def _aligned_system(model: TrainedVoice | TextCodec, keys: Mapping[str, str]) -> System:
    """``keys`` has the hash of each recording, by which the model finds its own alignment."""
    utterances = {key: utterance for utterance, key in model.test}

    def transmit(original: Spool, name: str) -> Transmission:
        utterance = utterances[keys[name]]
        if isinstance(model, TextCodec):
            stream = model.encode(utterance, original.read())
            return stream, model.codec.decode_blocks(stream)
        stream = bytes(model.stream_bytes(utterance))  # of which only the size is used
        return stream, [model.speak(utterance, original.read())]

    return System("aligned", transmit, "a model that is given the aligned text", None)


def _figures(results: Sequence[Scores], system: str) -> dict[str, list[float]]:
    figures = {
        figure: [scores.figures[system][figure] for scores in results]
        for figure in results[0].figures[system]
    }
    rates = [8 * scores.bytes[system] / scores.seconds for scores in results]
    return figures | {"bits_per_second": rates, "f0_cents": figures[PITCH_ERROR]}
