"""The overrides that make the neural recipe take seconds, on the recordings in ``root/speech``."""

import csv

#: All that `experiment=general_2` takes from Moonshine, with its first layer alone.
WITH_MOONSHINE = [
    "recognizer.fused_layers=[1]",
    "recognizer.teacher={_target_:vlbr_torch.training.neural.pretrained.MoonshineTeacher,layer:1}",
    "synthesizer.losses.listener.network.layers=[1]",
    "synthesizer.recipe.weights.listener=12",
]
#: Two short steps of fine-tuning, under all of its losses.
BRIEFLY = [
    "synthesizer.steps=2",
    "synthesizer.recipe={batch_size:2,frames:32}",
    "synthesizer.losses.listener.network.layers=[1]",
    "data.workers=0",
]


def places(root, name):
    folders = f"data.root={root}", f"cache={root}/cache", f"output={root}/{name}"
    return [*folders, "data.corpora=[speech]"]


def overrides(root, name):
    """`experiment=general_2`, with small networks and nothing of Moonshine."""
    schedule = "steps=8", "precision=32-true", "learning_rate=0.01", "validations=2"
    schedule += ("datamodule.validation_batches=1",)
    return [
        "experiment=general_2",
        *places(root, name),
        "data={validation:[15200],test_share:0,workers:0}",
        "trainer={enable_progress_bar:false,checkpoint_steps:2}",
        "align={flat_start:2,mixtures:[1],max_misfit:1000}",
        *(f"{stage}.{key}" for stage in ("recognizer", "synthesizer") for key in schedule),
        "recognizer={network:{width:16,lags:[1]},batch_size:4,frames:64,fused_layers:[]}",
        "recognizer.teacher=null",
        "recognizer.augmentation.noises=null",
        "synthesizer.generator={width:16,lags:[1],detail_depth:12}",
        "synthesizer={encoder:{width:16,lags:[1]},entropy_width:8}",
        "synthesizer.recipe={batch_size:4,frames:64,weights:{listener:0}}",
        "coder={hours:0.0001,hsmm_from:null}",
    ]


def curve(folder, module, key):
    """The logged values, by step."""
    (path,) = (folder / "curves" / module).glob("*/metrics.csv")
    rows = csv.DictReader(path.read_text().splitlines())
    return {int(row["step"]): float(row[key]) for row in rows if row.get(key)}
