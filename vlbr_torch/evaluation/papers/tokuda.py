"""The experiment of Tokuda et al. (1998): the phonetic vocoder against a 400 bit/s VQ vocoder.

Needs a finished ``python train.py experiment=tokuda``. Prints Markdown tables, and leaves them,
their figures as JSON and each system's decoded speech in the run's folder, under ``experiment``.
Every system has the original pitch and voicing, whose bits are not counted.
"""

import argparse
import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from vlbr_torch.audio.features import Features
from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.entropy.lbg import nearest, train_codebook
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.commands import one_line_errors
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.provenance import code_digest
from vlbr_torch.evaluation.recordings import as_recordings, scorer_listing
from vlbr_torch.evaluation.scorer import run_scorer
from vlbr_torch.evaluation.tables import as_markdown
from vlbr_torch.evaluation.voices import as_message
from vlbr_torch.io.outputs import atomic_folder
from vlbr_torch.io.storage import fingerprint, load_model
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.gmm.recognizer import GmmRecognizer
from vlbr_torch.models.hmm.gmm.synthesizer import HmmSynthesizer
from vlbr_torch.phonetics.alignment import Alignment, read_alignments, write_alignments
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.pitch.knots import interpolate_knots
from vlbr_torch.training.hmm.align.aligner import aligned
from vlbr_torch.training.main import open_run
from vlbr_torch.training.run import Run

#: The options of `Coder.fit` for each way of sending durations.
METHODS: dict[str, dict[str, Any]] = {
    "method-1": {"durations": "state"},
    "method-2": {"durations": "phone"},
    **{
        f"method-3-{size}": {"durations": "codebook", "codebook_size": size}
        for size in (1024, 32, 8)
    },
}
VQ_BITS, VQ_FRAME_RATE = 8, 50
_SCORES = ("wer", "mos", "speaker", "estoi")


class System(NamedTuple):
    """Each test utterance's decoded mel-cepstra, and the bit/s of each layer that carries them."""

    spectra: list[Tensor]
    rates: dict[str, float]


def vq_vocoder(training: Sequence[Features], test: Sequence[Features]) -> System:
    """The baseline: a codeword every 20 ms, gain included, with straight lines in between."""
    span = SAMPLE_RATE // VQ_FRAME_RATE // test[0].hop
    scale = torch.ones(test[0].mcep.shape[1])
    scale[0] = math.sqrt(2)  # which makes the distance that between log spectra
    vectors = torch.cat([utterance.mcep[::span] for utterance in training]) * scale
    codebook = train_codebook(vectors, 2**VQ_BITS)
    spectra = []
    for utterance in test:
        sent = codebook[nearest(utterance.mcep[::span] * scale, codebook)] / scale
        lines = interpolate_knots(torch.cat([sent, sent[-1:]]).T, span).T
        spectra.append(lines[: len(utterance.mcep)])
    return System(spectra, {"spectrum": VQ_BITS * VQ_FRAME_RATE})


def huffman_rates(coder: Coder, messages: Sequence[Message]) -> dict[str, float]:
    """The bit/s of the phones and of their timing, in Huffman codes as in the paper."""
    bits = [coder.bits_by_layer(message, huffman=True) for message in messages]
    seconds = sum(message.seconds for message in messages)
    return {
        layer: sum(layers[layer] for layers in bits) / seconds for layer in ("phones", "timing")
    }


def phonetic_vocoder(coder: Coder, voice: HmmSynthesizer, test: Sequence[Message]) -> System:
    """The paper's coder, with durations by the method of ``coder``."""
    sent = [coder.quantize_durations(message) for message in test]
    return System(
        [utterance.mcep for utterance in voice.generate(sent)], huffman_rates(coder, sent)
    )


def run_experiment(run: Run, split: str = "test", scorer: str | None = None) -> dict[str, Any]:
    """Measure every system on a split, and write its speech under ``experiment`` in the run."""
    model, folder = load_model(run.folder / "model"), run.folder / "experiment"
    if not {"recognizer", "hmm"} <= set(model.parts):
        raise VlbrError(f"{run.folder / 'model'}: not a model from experiment=tokuda")
    recognizer = GmmRecognizer.from_part(model.parts["recognizer"])
    voice = HmmSynthesizer.from_part(model.parts["hmm"])
    references = aligned(run, split)
    if not references:
        raise VlbrError(f"{run.folder}: the split {split!r} has no aligned utterances")
    utterances = run.utterances(split)
    test = [run.features(utterance) for utterance in utterances]
    training = [run.features(utterance) for utterance in run.utterances("train", "adapt")]
    known = _recognized(recognizer, training[::2], folder)
    heard = dict(zip(utterances, recognizer.recognize(test), strict=True))
    fitting, messages = list(map(as_message, known)), list(map(as_message, heard.values()))

    systems = {
        "unquantised": System([utterance.mcep for utterance in test], {}),
        "vq": vq_vocoder(training, test),
    }
    for name, options in METHODS.items():
        coder = Coder.fit(fitting, order=2, timing_context=False, **options)
        systems[name] = phonetic_vocoder(coder, voice, messages)
    unigram = Coder.fit(fitting, order=1, timing_context=False)
    seconds = sum(message.seconds for message in messages)
    pauses = sum(
        d for m in messages for p, d in zip(m.phones, m.durations, strict=True) if p == PAUSE
    )
    results: dict[str, Any] = {
        "tied states": recognizer.forest.leaves,
        "duration densities": voice.duration.forest.leaves,
        "phone error, %": distances.phone_error(
            [alignment.phones for _, alignment in references],
            [heard[utterance].phones for utterance, _ in references],
        ),
        "phones a second, spoken": sum(len(alignment.phones) for _, alignment in references)
        / sum(alignment.frames * alignment.hop / SAMPLE_RATE for _, alignment in references),
        "phones a second, recognised": sum(len(m.phones) for m in messages) / seconds,
        "silence, %": 100 * pauses / sum(message.frames for message in messages),
        "phones, unigram, bit/s": huffman_rates(
            unigram, list(map(unigram.quantize_durations, messages))
        )["phones"],
        "phones, bigram, bit/s": systems["method-1"].rates["phones"],
        "systems": {name: _measure(system, test) for name, system in systems.items()},
    }

    recordings = as_recordings(utterances)
    for name, system in tqdm(systems.items(), "decoding", delay=2):
        with atomic_folder(folder / name, True, "tokuda") as draft:
            for recording, features, mcep in zip(recordings, test, system.spectra, strict=True):
                waveform = vocode(replace(features, mcep=mcep)).clamp(-1, 1)
                write_wav(draft / f"{recording.name}.wav", waveform)
        if scorer:
            with scorer_listing(recordings) as listing:
                results["systems"][name]["scores"] = run_scorer(scorer, listing, folder / name)
    return results


def tables(results: dict[str, Any]) -> str:
    """What `run_experiment` found, as Markdown."""
    figures = [[key, str(round(value, 1))] for key, value in results.items() if key != "systems"]
    systems, rows = results["systems"], []
    scores = [key for key in _SCORES if key in systems["vq"].get("scores", {})]
    for name, row in systems.items():
        rates = (row["rates"].get("timing"), sum(row["rates"].values()))
        cells = [name, *(f"{rate:.0f}" if rate else "" for rate in rates)]
        cells += [f"{distances.Interval(*row[key]):.2f}" for key in ("distortion", "energy")]
        rows.append(cells + [str(row["scores"][key]) for key in scores])
    titles = ["System", "Timing, bit/s", "All, bit/s", "Distortion, dB", "Energy error, dB"]
    return f"{as_markdown(['Figure', 'Value'], figures)}\n{as_markdown(titles + scores, rows)}"


def _recognized(
    recognizer: GmmRecognizer, features: list[Features], folder: Path
) -> list[Alignment]:
    """Recognise speech to fit the codes on. It is the slowest step, so ``folder`` keeps it."""
    inputs = hashlib.sha256((code_digest() + fingerprint({"": recognizer.to_part()})).encode())
    for utterance in features:
        inputs.update(utterance.mcep.cpu().numpy().tobytes())
    cache = folder / f"training-{inputs.hexdigest()[:16]}.jsonl"
    if not cache.exists():
        alignments = {str(i): one for i, one in enumerate(recognizer.recognize(features))}
        with atomic_folder(folder, True, "recognised speech") as draft:
            write_alignments(draft / cache.name, alignments)
    return list(read_alignments(cache).values())


def _measure(system: System, test: Sequence[Features]) -> dict[str, Any]:
    masks = [distances.speech_frames(utterance.mcep) for utterance in test]
    cases = list(zip((utterance.mcep for utterance in test), system.spectra, masks, strict=True))
    frames = [int(mask.sum()) for mask in masks]
    errors = {"distortion": distances.mel_cepstral_distortion, "energy": distances.energy_error}
    return {"rates": system.rates} | {
        name: distances.bootstrap([error(*case) for case in cases], frames)
        for name, error in errors.items()
    }


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the experiment from the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m vlbr_torch.evaluation.papers.tokuda", description=__doc__
    )
    parser.add_argument("overrides", nargs="*", help="the Hydra overrides that train.py was given")
    parser.add_argument("--split", choices=("test", "valid"), default="test")
    parser.add_argument("--scorer", metavar="COMMAND", help="scores each folder of decoded speech")
    args = parser.parse_args(arguments)
    with one_line_errors(Path("runs")):
        run = open_run(["experiment=tokuda", *args.overrides])
        results = run_experiment(run, args.split, args.scorer)
        report = tables(results)
        with atomic_folder(run.folder / "experiment", True, "tokuda") as draft:
            (draft / "results.json").write_text(json.dumps(results, indent=1), "utf-8")
            (draft / "results.md").write_text(report, "utf-8")
    print(report, end="")


if __name__ == "__main__":
    main()
