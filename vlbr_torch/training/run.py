"""A training run: its data, its folder, and the model that its stages build part by part."""

import json
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import pytorch_lightning as pl

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.files import read_audio
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.outputs import atomic_write, check_output_folder, claim_folder
from vlbr_torch.io.plugins import named_modules
from vlbr_torch.io.storage import Part, StoredModel, fingerprint, load_model, save_model
from vlbr_torch.phonetics.phones import PhoneSet
from vlbr_torch.training.config.schema import convert
from vlbr_torch.training.config.sources import allow_named_modules
from vlbr_torch.training.config.stage import ALIGNMENTS, Stage, Traits, listed_stages
from vlbr_torch.training.data.corpora import Utterance
from vlbr_torch.training.data.corpus import Corpus, DataSettings
from vlbr_torch.training.data.manifest import TEST_MANIFEST
from vlbr_torch.training.runtime.companions import write_companions
from vlbr_torch.training.runtime.files import RunFiles
from vlbr_torch.training.runtime.fitting import Fitter
from vlbr_torch.training.runtime.inputs import (
    Inputs,
    code_inputs,
    content,
    digest,
    module_inputs,
    setting_inputs,
)
from vlbr_torch.training.runtime.lock import locked
from vlbr_torch.training.runtime.ranks import Ranks
from vlbr_torch.training.runtime.secrets import Secrets
from vlbr_torch.training.runtime.shared import sharing
from vlbr_torch.training.runtime.stops import Stopped, Stops
from vlbr_torch.training.runtime.store import Store

log = logging.getLogger(__name__)

_CONFIG = "config.json"

#: Marks a stage that only copies from other models.
copying = Traits(recordings=False, trainer=False, copies=True)


class Run:
    """What a stage works with.

    ``config["stages"]`` names keys of the config. Each holds a ``_target_`` function, which is
    called with the run and the other values as keywords, and which adds to ``parts``.

    Attributes:
        config: The composed config, as plain containers. The one that is given, and stored, may
            hold ``${oc.env:NAME}``; this one has the values.
        folder: Where the run keeps checkpoints, curves and, in ``model``, its result.
        corpus: The recordings.
        parts: The model so far.
        base: The model that it started from, whose identity it keeps if it decodes alike.
        chosen: The dotted keys, within the running stage's options, that the command line or an
            experiment's file has set to something other than the group's file does.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        self._stored_config, self._secrets = config, Secrets(config)
        self.config = config = self._secrets.config
        allow_named_modules(config)
        self.folder = Path(str(config["output"]))
        self.analyzer: Analyzer = convert(config["features"], Analyzer, "features")
        data = convert(config["data"], DataSettings, "data")
        code = digest(module_inputs([Analyzer.__module__, read_audio.__module__]))
        has_lexicon = bool((config.get("align") or {}).get("lexicon"))
        self.corpus = Corpus(data, Path(str(config["cache"])), self.analyzer, code, has_lexicon)
        self.parts: dict[str, Part] = {}
        self.base: StoredModel | None = None
        self.chosen: set[str] = set()
        self._ranks = Ranks()
        self._stops = Stops(self._ranks)
        self._fitter = Fitter(config, self.folder, self._ranks, self._stops, self._secrets)
        self._files = RunFiles(self.folder)
        self._store = Store(self._files)
        self._key = digest([config[key] for key in ("seed", "data", "features")])

    def execute(self, in_sweep: bool = False) -> Path:
        """Do every stage that is not done yet, and return the model's folder.

        A stage is done again when any of its inputs has changed: settings, code, recordings, files
        that its options name, or a stage before it. ``in_sweep``, another job may have done it.

        Raises:
            Stopped: On a signal, or at ``trainer.max_time``. It is a ``SystemExit``.
        """
        stages, self.parts, self._key = listed_stages(self.config), {}, digest(None)
        with ExitStack() as stack:
            stack.callback(self._ranks.leave)
            stack.enter_context(self._secrets.hidden_in_logs())
            stack.enter_context(self._stops.watching(self._fitter.time_limit()))
            # The code as it is now, which is as it was imported, whatever is edited meanwhile.
            fixed = [code_inputs(self.config, stage) for stage in stages]
            stack.enter_context(self._ranks.joined(self._fitter.trial(), self._stored_config))
            if self.is_writer:
                stack.enter_context(self._holding_folder())
            if not any(stage.foreign or ALIGNMENTS in stage.traits.leaves for stage in stages):
                inherited = self._contents([ALIGNMENTS])  # from an earlier run in this folder
                fixed = [own_inputs | inherited for own_inputs in fixed]
            for stage in stages:
                if stage.traits.check:
                    stage.traits.check(self, **stage.arguments())
            seen, worked = Counter[str](), False
            for stage, inputs in zip(stages, fixed, strict=True):
                seen[stage.name] += 1
                label = stage.name + (f"-{seen[stage.name]}" if seen[stage.name] > 1 else "")
                try:
                    if cause := self._stops.due(timed=worked):
                        raise Stopped(cause)
                    if stage.traits.copies:
                        self._copy(stage)
                    else:
                        worked |= self._make(stage, label, inputs, in_sweep)
                except Stopped as stop:
                    stop.stage = stage.name
                    raise
            if self.is_writer:
                self._save_model()
        return self.folder / "model"

    def utterances(self, *splits: str) -> list[Utterance]:
        """See `Corpus.utterances`."""
        return self.corpus.utterances(*splits)

    def features(self, utterance: Utterance) -> Features:
        """See `Corpus.features`."""
        return self.corpus.features(utterance)

    def load(self, model: str | Path) -> StoredModel:
        """A stored model. It may name the modules in ``trust``, and those that the stages name."""
        trust = self.config.get("trust", [])
        named = named_modules([self.config[str(stage)] for stage in self.config["stages"]])
        return load_model(model, [*([trust] if isinstance(trust, str) else trust), *named])

    def fit(
        self, name: str, module: pl.LightningModule, loader: Any = None, **overrides: Any
    ) -> pl.Trainer:
        """Train ``module``, going on from its last checkpoint if the run was stopped.

        Args:
            name: Tells apart the modules of one stage, and names the folder of the curves.
            module: What to train. It is back on the CPU afterwards.
            loader: A data loader or a ``LightningDataModule``, unless the module supplies the data.
            overrides: Arguments of ``pl.Trainer``. The config's precision and its settings for
                validation go before them; any other that the user chose must agree with them.
        """
        trainer = self._fitter.fit(name, self._key, module, loader, overrides)
        self._seed()  # so that what follows is the same, however much was left to train
        return trainer

    @property
    def phone_set(self) -> PhoneSet:
        """The model's phones: English's, unless an earlier stage has given it others."""
        return PhoneSet.of_model(self.parts)

    @property
    def is_writer(self) -> bool:
        """Whether this process writes the run's files: under DDP, only the first rank does."""
        return self._ranks.rank == 0

    @contextmanager
    def _holding_folder(self) -> Iterator[None]:
        """Lock the run's folder, and mark what it will fill, so that no corpus takes that in."""
        check_output_folder(self.folder / "model", force=True)
        claim_folder(self.folder)
        claim_folder(self.corpus.cache)
        with locked(self.folder):
            yield

    def _copy(self, stage: Stage) -> None:
        log.info("stage %s", stage.name)
        with self._files.guarding(stage.traits.leaves) if self.is_writer else nullcontext():
            self._call(stage)
        copied = [fingerprint(self.parts), self._contents(stage.traits.leaves)]
        self._key = digest([self._key, copied])

    def _make(self, stage: Stage, label: str, fixed: Inputs, in_sweep: bool) -> bool:
        """Do a stage or take its stored result. Returns whether it had to be done."""
        inputs = self._ranks.first(fixed | self._inputs(stage) if self.is_writer else {})
        self._key = digest(inputs)
        result = self._store.result(stage.name, self._key)
        is_shared = in_sweep and stage.traits.shared and self.is_writer
        with sharing(result, self.corpus.cache) if is_shared else nullcontext():
            return self._make_or_take(stage, label, inputs, result)

    def _make_or_take(self, stage: Stage, label: str, inputs: Inputs, result: Path) -> bool:
        changes = ""
        if self.is_writer:
            changes = self._store.changes(label, inputs)
            self._store.record(label, inputs)
            if result.is_dir():
                self._store.restore(result, stage.traits.leaves)
        if self._ranks.first(result.is_dir()):
            log.info("stage %s is already done", stage.name)
            self.parts = self._secrets.shown_in_parts(self.load(result).parts)
            return False
        log.info("stage %s%s", stage.name, changes and f" runs again; changed: {changes}")
        if self.is_writer:
            inputs = self._call_and_keep(stage, label, inputs)
        else:
            self._call(stage)
        self._key = self._ranks.first(digest(inputs))
        return True

    def _call_and_keep(self, stage: Stage, label: str, inputs: Inputs) -> Inputs:
        """Do a stage and store its result. Returns the inputs under which that is stored."""
        leaves = stage.traits.leaves
        with self._files.guarding([*leaves, ALIGNMENTS] if stage.foreign else leaves) as written:
            self._call(stage)
            left = set(written())
            if stage.foreign:  # a file that it names may be one that it writes
                stale = ("the content of ", f"{stage.name}.")
                inputs = {
                    key: digest_value
                    for key, digest_value in inputs.items()
                    if not key.startswith(stale)
                }
                inputs |= setting_inputs(self.config, stage)
                left.update(self._files.unchanged(leaves))  # it may have gone on from a stop
            result = self._store.result(stage.name, digest(inputs))
            self._store.keep(result, self._name, self._secrets.hidden_in_parts(self.parts), left)
        self._store.record(label, inputs)
        self._store.restore(result, leaves)
        if not (self.folder / "model" / _CONFIG).exists():  # else the settings are that model's
            self._write_config()
        return inputs

    def _call(self, stage: Stage) -> None:
        if stage.traits.recordings or "features" not in self.parts:
            self.parts["features"] = self.analyzer.to_part()
        own = (key.partition(".") for key in self.config.get("chosen", ()))
        self.chosen = {key for name, _, key in own if name == stage.name}
        self._seed()
        stage.function(self, **stage.arguments())
        self._ranks.wait()

    def _inputs(self, stage: Stage) -> Inputs:
        inputs = setting_inputs(self.config, stage) | {"an earlier stage": self._key}
        if stage.traits.recordings:
            # A user's stage need not have a corpus. If it asks for one, it gets the error then.
            with suppress(*[VlbrError] * stage.foreign):
                inputs["the recordings"] = self.corpus.fingerprint()
        stored = named_modules([part.config for part in self.parts.values()])
        return inputs | module_inputs(list(stored))

    def _contents(self, names: Iterable[str]) -> Inputs:
        return {
            name: content(self.folder / name) for name in names if (self.folder / name).exists()
        }

    def _seed(self) -> None:
        pl.seed_everything(self.config["seed"], verbose=False)

    @property
    def _name(self) -> str:
        return str(self.config["name"])

    def _save_model(self) -> None:
        """An earlier model that is set aside takes its settings along."""
        parts = self._secrets.hidden_in_parts(self.parts)
        kept = save_model(self.folder / "model", self._name, parts, base=self.base)
        if kept and (settings := self._files.read(_CONFIG)):
            with atomic_write(kept / "run-config.json", force=True) as file:
                file.write(settings)
        write_companions(self._files, parts, self._stored_config)
        manifest = self.corpus.test_manifest(self.folder)
        if manifest or self._files.read(TEST_MANIFEST):
            self._files.write(TEST_MANIFEST, manifest)
        self._write_config()

    def _write_config(self) -> None:
        self._files.write(_CONFIG, json.dumps(self._stored_config, indent=1).encode())


@copying
def include(run: Run, parts: dict[str, str] | None = None, model: str | None = None) -> None:
    """A stage that copies a whole ``model``, and ``parts`` of others, given as ``MODEL:PART``."""
    if model:
        run.base = run.load(model)
        run.parts |= run.base.parts
    for name, source in (parts or {}).items():
        owner, _, original = source.rpartition(":")
        available = run.load(owner).parts
        if original not in available:
            raise VlbrError(f"{owner}: the model has no part named {original}")
        run.parts[name] = available[original]
    run.corpus.has_lexicon |= "lexicon" in run.parts
