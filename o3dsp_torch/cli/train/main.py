"""o3dsp train: learn a filter from simulation or from a recording."""

import functools
import logging
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import OmegaConf

from ...atomic import atomic_path, remove
from ...data.modules import RecordedData, SequenceData, SimulatedData
from ...errors import InputError
from ...filters.pulse import Pulse
from ...filters.weights import CHECKPOINT_KEY, describe, read_checkpoint
from ...recordings.recording import open_recording
from ...simulation.random_scenes import RandomScenes
from ...terminal import say
from ...training.callbacks import AtomicCheckpointIO, EventLogger, LoggedProgress, TensorBoardViews
from ...training.module import FilterModule
from ..config import plain
from ..parts.folder import Results, out_path, sole_use, write_json
from ..parts.models import kind_of, make_filter, told_of
from ..parts.sources import bins_to_read, conditions_of, make_pulse, read_options, scene_maker
from ..schema import Train
from ..signals import stoppable
from . import pyramid as train_pyramid
from .ranks import RESUMES, other_ranks
from .unfinished import MARKER, settings, take_up

_RESULTS = ("model.ckpt", "last.ckpt", "metrics.json")
Scores = dict[str, float]


def _assemble(config: Train) -> tuple[FilterModule, SequenceData]:
    data, loader, learning = config.data, plain(config.loader), plain(config.learning)
    crop, frames = loader.pop("crop"), loader.pop("frames")
    if loader.pop("episodes") is not None or kind_of(config.model) == "PyramidFilter":
        return train_pyramid.assemble(config)
    if data.get("truth") is not None or data.source == "varied":
        raise InputError("data.truth and data=varied are for the pyramid; add model=pyramid")
    if data.source == "recording":
        opener = functools.partial(open_recording, **read_options(config))
        recording = opener()
        pulse = make_pulse(config.sensor, recording.shape, lambda: recording.pulse or recording.pulse_std)
        if pulse.pixels:
            raise InputError(
                "training crops a recording, so it needs one pulse for all pixels; "
                "use data.offsets for delays"
            )
        told, bins = told_of(config.sensor, config.model), bins_to_read(recording, config, pulse)
        if (clutter := recording.clutter()) is not None:
            told = {"clutter": clutter.mean((0, 1))} | told  # one for all pixels, since they are cropped
        layer = make_filter(
            config.model, recording.period, pulse, 0.0 if recording.still else None, told, learnable=True
        )
        recording.close()
        recorded = RecordedData(opener, frames=frames, crop=crop, seed=config.seed, bins=bins, **loader)
        return FilterModule(layer, **learning), recorded
    if data.source != "simulated":
        raise InputError("training reads its data many times; save the stream, and use data=recording")

    scenes = scene_maker(data)
    example, many_sensors = scenes(config.seed), isinstance(scenes, RandomScenes)
    # `sensor` is what the filter believes at the start; the photons come from `data.pulse_std`.
    pulse = make_pulse(config.sensor, example.shape, lambda: data.pulse_std)
    layer = make_filter(
        config.model,
        example.period,
        pulse,
        example.motion,
        told_of(config.sensor, config.model),
        learnable=True,
    )
    emitted = Pulse.gaussian(data.pulse_std) if config.sensor.pulse_std is not None else pulse
    sensor = {
        "conditions": conditions_of(data),
        "bins": data.get("bins"),
        "exposure": data.get("exposure", 1.0),
    }
    simulated = SimulatedData(scenes, emitted, frames=data.frames, seed=config.seed, **sensor, **loader)
    return FilterModule(layer, one_sensor=not many_sensors, **learning), simulated


def _begin(config: Train, out: Path, marker: Path | None) -> Results:
    """Claim `out`. Earlier results stay in it until this run has finished."""
    begun = None if marker is None else marker.stat().st_mtime
    results = Results(config, "train", _RESULTS, begun)
    if begun is None:
        cut_short = (out / MARKER).exists() or ((out / "train_config.yaml").exists() and not results.ours)
        for path in (out / "last.ckpt", out / "previous.ckpt"):
            if path.exists() and (
                path.resolve() in results.inputs or not (cut_short or results.was(path, "last.ckpt"))
            ):
                raise InputError(
                    f"training would replace {path}, which is not its own to; move it, or choose another out="
                )
        with atomic_path(out / MARKER) as temporary:
            OmegaConf.save(config, temporary)  # first, so that a full disk changes nothing
            if (out / "last.ckpt").exists():  # or this run would resume from it
                (out / "last.ckpt").replace(out / "previous.ckpt")
        return Results(config, "train", _RESULTS, (out / MARKER).stat().st_mtime)
    return results


def _trainer(config: Train, out: Path) -> lightning.Trainer:
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    for harmless in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "smaller than the logging interval",
    ):
        warnings.filterwarnings("ignore", f".*{harmless}")
    last = ModelCheckpoint(out, "last", enable_version_counter=False, save_on_train_epoch_end=True)
    try:
        trainer = lightning.Trainer(
            logger=EventLogger(out, name="", version="tensorboard", default_hp_metric=False),
            callbacks=[
                TensorBoardViews(),
                last,
                *(
                    [TQDMProgressBar(refresh_rate=10) if sys.stdout.isatty() else LoggedProgress()]
                    if config.progress
                    else []
                ),
            ],
            plugins=[AtomicCheckpointIO()],
            enable_progress_bar=bool(config.progress) and sys.stdout.isatty(),
            enable_model_summary=False,
            use_distributed_sampler=False,  # the data modules shard by rank themselves
            num_sanity_val_steps=0,
            **plain(config.trainer),
        )
    except (MisconfigurationException, TypeError) as error:
        raise InputError(f"cannot set up the trainer ({error}); check the keys under trainer") from error
    # On SIGTERM it would start a broadcast that no other rank joins, and then exit with 0.
    trainer._signal_connector._sigterm_notifier_fn = lambda *_: None  # type: ignore[method-assign]
    return trainer


def main(config: Train) -> None:
    out = out_path(config)
    torch.manual_seed(config.seed)
    torch.set_flush_denormal(True)  # small gradients would otherwise halve the speed
    marker = take_up(config, out)
    trainer = _trainer(config, out)
    with sole_use(out) if trainer.is_global_zero else nullcontext():
        module, data = _assemble(config)
        results = _begin(config, out, marker) if trainer.is_global_zero else None
        with stoppable(RESUMES), other_ranks(trainer, config):
            before, after = _fit(trainer, module, data, out / "last.ckpt")
            if results is not None:
                if marker is not None:  # that of version 0.1 has the name which the list of results needs
                    marker.replace(out / MARKER)
                _finish(config, trainer, module, results, before, after)


def _fit(
    trainer: lightning.Trainer, module: FilterModule, data: SequenceData, last: Path
) -> tuple[Scores, Scores]:
    def validated() -> Scores:
        return dict(trainer.validate(module, datamodule=data, verbose=False)[0])

    before = validated()
    resumed = trainer.strategy.broadcast(last.exists())
    if resumed and trainer.is_global_zero:
        say(f"Resuming after epoch {read_checkpoint(last)['epoch'] + 1}")
    trainer.fit(module, datamodule=data, ckpt_path=last if resumed else None, weights_only=True)
    while note := module.retreat(before, after := validated()):
        if trainer.is_global_zero:
            say(f"warning: {note}")
    return before, after


def _finish(
    config: Train,
    trainer: lightning.Trainer,
    module: FilterModule,
    results: Results,
    before: Scores,
    after: Scores,
) -> None:
    values = module.layer.current_values()
    hparams = {
        key: value
        for key, value in settings(config).items()
        if value is not None and not key.endswith("_target_")
    }
    for logger in trainer.loggers:
        logger.log_hyperparams(
            hparams, {name.replace("val/", "final/"): value for name, value in after.items()}
        )
        logger.finalize("success")
    with results.staged(["last.ckpt", "tensorboard/events*"]) as stage:
        progress = {"steps": trainer.global_step, "ranks": trainer.world_size}
        write_json(stage / "metrics.json", {"before": before, "after": after, "learned": values, **progress})
        model = {CHECKPOINT_KEY: describe(module.layer, module.one_sensor)}
        AtomicCheckpointIO().save_checkpoint(model, stage / "model.ckpt")
    for name in (MARKER, "previous.ckpt"):
        remove(results.out / name)
    for name, value in after.items():
        print(f"{name:{max(15, *map(len, after))}} {before[name]:9.4g} -> {value:.4g}")
    print(*(f"{name:15} {value:9.4g}\n" for name, value in values.items()), sep="", end="")
    if config.model.get("weights", "") is not None:
        say(
            *(
                f"warning: {line}; lower learning.lr, or keep the weights that you had"
                for line in module.regressions(before, after)
            )
        )
    say(f"Use it with: o3dsp run model.checkpoint={results.path_of('model.ckpt')}")
