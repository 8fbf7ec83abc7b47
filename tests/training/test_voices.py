"""The HSMM stages and the experiment built on them, on one sentence played at several speeds."""

import csv
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile
import torch

from tests.training.processes import execute_on_two_ranks
from vlbr_torch.evaluation.metrics.distances import mel_cepstral_distortion
from vlbr_torch.evaluation.papers import cernak
from vlbr_torch.evaluation.runs import open_runs
from vlbr_torch.evaluation.voices import TrainedVoice
from vlbr_torch.io.storage import load_model
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.phonetics.hts_labels import read_labels
from vlbr_torch.phonetics.questions import read_questions
from vlbr_torch.training.hmm.hsmm.annotations import ContextSettings, write_annotations
from vlbr_torch.training.hmm.hsmm.reestimation import Batch
from vlbr_torch.training.hmm.hsmm.segments import Segments, label_examples
from vlbr_torch.training.hmm.syllables import spoken_by
from vlbr_torch.training.main import open_run

TEXT = "And you always want to see it in the superlative degree."
TRAIN = Path(__file__).parents[2] / "train.py"
SPEEDS = {
    "bdl": {1: 1.0, 2: 1.02, 501: 1.01} | dict.fromkeys(range(451, 456), 0.99),
    "slt": {1: 1.3, 2: 1.33},
}


def overrides(root, *others):
    return [
        f"data.root={root}",
        "data.corpora=[cmu_us_bdl_arctic,cmu_us_slt_arctic]",
        f"cache={root}/cache",
        f"output={root}/runs/${{name}}",
        "features.order=12",
        "features.bands=3",
        "trainer.enable_progress_bar=false",
        "average.min_phones=2",
        *others,
    ]


def shared(root, *others):
    source = f"borrow.source={root}/runs/cernak-proposed"
    return overrides(root, "experiment=cernak_shared", source, *others)


def annotate(run):
    write_annotations(run, ContextSettings(**open_run(["experiment=annotate"]).config["context"]))


@pytest.fixture(scope="module")
def root(tmp_path_factory, speech):
    root = tmp_path_factory.mktemp("voices")
    for speaker, speeds in SPEEDS.items():
        folder = root / f"cmu_us_{speaker}_arctic"
        (folder / "wav").mkdir(parents=True)
        (folder / "etc").mkdir()
        for number, speed in speeds.items():
            path = folder / f"wav/arctic_a{number:04}.wav"
            soundfile.write(path, speech.numpy(), round(160 * speed) * 100)
        prompts = "".join(f'( arctic_a{number:04} "{TEXT}" )\n' for number in speeds)
        (folder / "etc/txt.done.data").write_text(prompts)
    return root


@pytest.fixture(scope="module")
def run(root):
    first = ["align.flat_start=3", "align.mixtures=[1]", "monophones.every=1"]
    run = open_run(overrides(root, "experiment=cernak", *first))
    run.execute()
    return run


def test_each_iteration_raises_the_likelihood(run):
    (curve,) = (run.folder / "curves/hsmm-monophones").glob("*/metrics.csv")
    with curve.open() as file:
        scores = [float(row["log_likelihood"]) for row in csv.DictReader(file)]
    assert len(scores) == 4 and scores == sorted(scores) and scores[0] < scores[-1]


def test_adaptation_brings_the_voice_nearer_to_a_held_out_recording(run):
    voice = TrainedVoice(*open_runs([run.folder]).values())
    utterance, _ = voice.test[0]
    example = voice.example(utterance, utterance.read())
    real, labels = example.features, example.labels
    average, adapted = (
        HsmmVoice.from_part(run.parts[name]).speak(labels.labels, labels.durations(80), False)
        for name in ("average", "hsmm")
    )
    errors = [mel_cepstral_distortion(real.mcep, each.mcep) for each in (average, adapted)]
    assert errors[1] < 0.9 * errors[0]
    pitch = [float(each.f0[each.f0 > 0].median()) for each in (real, average, adapted)]
    assert pitch[2] == pytest.approx(pitch[0], rel=0.05) and pitch[1] > 1.08 * pitch[0]


def test_statistics_count_each_frame_once(run):
    voice = HsmmVoice.from_part(run.parts["monophones"])
    segments = Segments(
        label_examples(run, spoken_by(run, "slt", "train"), voice.contexts, {}), run.folder
    )
    phones = torch.cat(segments.batches())
    assert sorted(phones.tolist()) == list(range(len(segments.labels)))
    batch = Batch(segments, phones.sort().values, torch.device("cpu"))
    leaves = segments.leaves(voice)
    frames = torch.cat(
        [
            start + torch.arange(n)
            for start, n in zip(segments.starts, segments.lengths, strict=True)
        ]
    )
    for posterior in (batch.divide_evenly(), batch.divide(voice.gaussians_at(leaves))):
        rows = batch.rows(posterior)
        torch.testing.assert_close(
            rows["duration"][:, 0, 2:7], rows["mcep"][..., 0], atol=1e-2, rtol=0
        )
        x = segments.values["log_f0"][frames[segments.voiced[frames]]]
        expected = torch.cat([torch.tensor([len(frames), len(x)]), x.sum(0), x.square().sum(0)])
        torch.testing.assert_close(rows["log_f0"].sum((0, 1)), expected, atol=1e-2, rtol=1e-3)
        scatter = torch.zeros(205, 3, 13, 13).double()
        batch.add_scatter(posterior, "mcep", leaves["mcep"], scatter)
        x = segments.values["mcep"][frames, :13].double()
        torch.testing.assert_close(scatter[:, 0].sum(0), x.T @ x, atol=0.1, rtol=1e-3)


def test_two_processes_train_the_voice_that_one_does(root, run):
    execute_on_two_ranks(shared(root, "name=ddp"))
    parts = load_model(root / "runs/ddp/model").parts
    for name in ("average", "hsmm"):
        torch.testing.assert_close(
            parts[name].tensors, run.parts[name].tensors, atol=5e-3, rtol=5e-3
        )


def test_written_labels_and_questions_train_the_same_voice(root, run):
    """A user's context set, in one YAML file, and label files in place of the transcripts."""
    annotate(run)
    folder = run.folder / "annotations"
    assert (
        read_labels(folder / "slt/arctic_a0001.lab").phones
        == spoken_by(run, "slt", "train")[0][1].phones
    )
    assert 'text = "superlative"' in (folder / "slt/arctic_a0001.TextGrid").read_text()
    assert len(read_questions(folder / "questions.hed")) > 400

    (root / "conf/context").mkdir(parents=True)
    (root / "conf/context/mine.yaml").write_text(
        f"name: mine\nquestion_file: {folder}/questions.hed"
    )
    own = ["context=mine", f"hydra.searchpath=[{root}/conf]", f"+label_folders.bdl={folder}/bdl"]
    models = [open_run(shared(root, *each)).execute() for each in (own, ["context=conventional"])]
    torch.testing.assert_close(*(load_model(model).parts["hsmm"].tensors for model in models))

    with pytest.raises(ValueError, match=r"label_folders\.bld: .* only bdl, slt"):
        open_run(shared(root, *own, f"+label_folders.bld={folder}/bdl", "name=typo")).execute()

    (folder / "bdl/arctic_a0001.lab").write_text("pau\n")
    with pytest.raises(ValueError, match=r"a0001\.lab: training needs full-context labels"):
        open_run(shared(root, *own, "name=untimed")).execute()


def test_a_sweep_by_submitit_gives_the_experiments_tables(root, run, tmp_path, capsys):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    sweep = ["-m", "hydra/launcher=local"]
    options = shared(root, "context=baseline,conventional", "name=swept-${context.name}")
    subprocess.run([sys.executable, TRAIN, *sweep, *options], check=True, cwd=root, timeout=600)

    annotate(run)
    program = "import sys; print('{\"mark\": %d}' % len(sys.argv[2]))"
    runs = [str(root / "runs" / f"swept-{name}") for name in ("baseline", "conventional")]
    labels = ["--labels", str(run.folder / "annotations/bdl"), "--output", str(tmp_path)]
    cernak.main(
        [*runs, str(run.folder), *labels, "--scorer", shlex.join([sys.executable, "-c", program])]
    )
    report = capsys.readouterr().out
    assert "| here | 80 | 20 | 11.8 |" in report  # 16 syllables in each of five sentences
    assert "| swept-conventional − swept-baseline | 4.00 [4.00, 4.00] |" in report
    assert report.count("previous and current") == 8
    assert len(list(tmp_path.glob("*/*.wav"))) == 15
