"""From a command line to a Hydra config."""

import difflib
import errno
import inspect
import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from ..errors import InputError
from ..migrations.configs import upgrade
from ..resources import shipped
from ..terminal import say
from . import signals
from .help import explained
from .saved import with_implied

Verb = Callable[[Any], None]
USER_ERRORS = (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException)

# They name files that a verb reads. `state` is not among them, since a run that resumes replaces it.
INPUT_KEYS = (
    "data.path",
    "data.mask",
    "data.offsets",
    "data.truth",
    "data.scene.depth",
    "data.scene.intensity",
    "model.checkpoint",
    "model.weights",
    "empty",
    "wall",
    "far_wall",
    "board",
    "images",
    "guide",
    "poses",
    "sensor.clutter",
    "sensor.profile",
    "sensor.pulse",
    "sensor.pulse_std_map",
    "sensor.pulse_offsets",
)
# Values of these keys are taken as typed, whatever Hydra's grammar would make of them.
_TEXT_KEYS = {
    *INPUT_KEYS,
    "out",
    "state",
    "data.variable",
    "data.send",
    "input.mask",
    "input.photons",
    "input.histograms",
    "input.camera_info",
    "input.odometry",
    "input.guide",
    "outputs.frame_id",
    "outputs.namespace",
    "hydra.sweep.dir",
}
_SECTIONS = (
    "input",
    "outputs",
    "queue",
    "learning",
    "loader",
    "trainer",
    "data.conditions",
    "data.layout",
    "data.scene",
)


def is_out_of_memory(error: BaseException) -> bool:
    """Torch's allocators raise a `RuntimeError`."""
    said = re.search("can't allocate memory|out of memory|not enough memory|bad_alloc", str(error))
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and bool(said))


def one_line(error: BaseException) -> str:
    if is_out_of_memory(error):
        return (
            "there is not enough memory for this; use fewer pixels, bins (data.gate) or frames at once, "
            "or model=o3dsp, which needs least"
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"{error.strerror}; free some space and run the same command again, or choose another out="
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} has no value; add {error.full_key}=..."
    if isinstance(error, MissingConfigException) and error.options:
        return f"there is no {error.missing_cfg_file}; choose from {', '.join(error.options)}"
    lines = str(error).strip().splitlines() or [type(error).__name__]
    if lines[0].startswith("Ambiguous value"):
        return f"{lines[0]}; write a list as [1,2], or add --multirun to sweep over the values"
    if isinstance(error, OverrideParseException) and os.path.isfile(error.override):  # noqa: PTH113 - it may be no path
        return f"to read a file, write data=recording data.path={error.override}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r} ({lines[0]}); write key=value, and lists as [1,2]"
    return lines[0] if isinstance(error, HydraException | OmegaConfBaseException) else " ".join(lines)


def literal(text: str) -> str:
    """`text` as a config value in which OmegaConf finds nothing to interpolate."""
    return re.sub(r"(\\*)\$\{", lambda match: 2 * match[1] + r"\${", text)


def _as_typed(argument: str, sweeping: bool) -> str:
    key, equals, value = argument.partition("=")
    if not equals or key.lstrip("+") not in _TEXT_KEYS or value == "null":
        return argument
    if len(value) > 1 and value[0] == value[-1] in "'\"" and not os.path.lexists(value):
        value = value[1:-1]
    elif sweeping and key != "out" and "," in value and not os.path.lexists(value):
        parts = (_as_typed(f"{key}={part}", False).partition("=")[2] for part in value.split(","))
        return f"{key}={','.join(parts)}"
    return f"{key}={QuotedString(literal(value), Quote.single).with_quotes()}"


def flattened(config: Any, prefix: str = "") -> dict[str, Any]:
    """A plain nested config by dotted keys."""
    if not isinstance(config, dict):
        return {prefix.rstrip("."): config}
    return {
        key: leaf
        for name, value in config.items()
        for key, leaf in flattened(value, f"{prefix}{name}.").items()
    }


def compose(name: str, overrides: Sequence[str] = (), config_dir: str | None = None) -> DictConfig:
    """The config of a verb. `config_dir` is a folder of the user's own groups and experiments."""
    overrides = [_as_typed(argument, sweeping=False) for argument in with_implied(overrides, config_dir)]
    if config_dir:
        folder = QuotedString(f"file://{Path(config_dir).resolve()}", Quote.single)
        overrides.append(f"hydra.searchpath=[{folder.with_quotes()}]")
    outer = GlobalHydra.instance().hydra  # set during a sweep
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(shipped("configs")), version_base="1.3"):
            try:
                config = hydra.compose(name, overrides)
            except HydraException as error:
                unknown = re.match(r"Could not override '([^']+)'\.\nTo append", str(error))
                if not unknown:
                    raise
                groups = [
                    argument
                    for argument in overrides
                    if argument.partition("=")[0] in ("data", "model", "experiment", "hydra.searchpath")
                ]
                close = difflib.get_close_matches(
                    unknown[1], flattened(OmegaConf.to_container(hydra.compose(name, groups))), 1, 0.8
                )
                hint = (
                    f"did you mean {close[0]}?"
                    if close
                    else f"see o3dsp {name} --help {' '.join(groups)}".rstrip()
                )
                if unknown[1] == "data.path" and "data=recording" not in groups:
                    hint = "add data=recording"
                raise InputError(f"there is no key {unknown[1]} here; {hint}") from error
            for key in _SECTIONS:
                if not isinstance(OmegaConf.select(config, key, default=config), DictConfig):
                    raise InputError(
                        f"{key} is a section; set the keys in it, as in {key}.KEY=VALUE (--help lists them)"
                    )
            return config
    finally:
        GlobalHydra.instance().hydra = outer


def build(config: DictConfig, *, without: Sequence[str] = (), **extra: Any) -> Any:
    """Call `config._target_`. Unlike Hydra's `instantiate`, this leaves its errors as they are."""
    keywords = {
        key: value for key, value in plain(config).items() if key not in ("_target_", *without)
    } | extra
    try:
        target = hydra.utils.get_object(config._target_)
        inspect.signature(target).bind(**keywords)
    except (ImportError, TypeError) as error:
        raise InputError(f"cannot build {config._target_} ({error}); check its keys with --help") from error
    return target(**keywords)


def plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def start(verb: str, main: Verb, config: DictConfig) -> None:
    import torch

    from . import schema

    upgrade(config)
    schema.validate(config, schema.VERBS[verb])
    if config.threads is not None:
        torch.set_num_threads(config.threads)
    main(config)


def _sweep(verb: str, arguments: list[str], main: Verb) -> None:
    """Hydra's own multirun. Each run writes to a numbered folder under `out`."""
    folder = [argument[4:] for argument in arguments if argument.startswith("out=")] or [default_out(verb)]
    arguments = [argument for argument in arguments if not argument.startswith("out=")]

    def job(config: DictConfig) -> None:
        if signals.noted:
            raise signals.Stopped(signals.noted[0], "the sweep's other runs were not started")
        config.out = literal(HydraConfig.get().runtime.output_dir)
        start(verb, main, config)

    job.__module__ = "__main__"  # makes Hydra take the config folder as a path
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    overrides = [f"hydra.sweep.dir={folder[-1]}", "hydra.output_subdir=null", *arguments]
    sys.argv = [
        "o3dsp",
        *(a for a in overrides if a.startswith("-")),
        *(_as_typed(a, not a.startswith("hydra.sweep")) for a in overrides if not a.startswith("-")),
    ]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors come back here
    try:
        hydra.main(str(shipped("configs")), verb, version_base="1.3")(job)()
    finally:
        sys.argv = argv
        os.environ["HYDRA_FULL_ERROR"] = full_error or "0"


def default_out(verb: str) -> str:
    stem = f"runs/{verb}-{time.strftime('%Y%m%d-%H%M%S')}"
    return next(name for k in range(1, 10**6) if not Path(name := stem if k == 1 else f"{stem}-{k}").exists())


def group_options(group: str) -> list[str]:
    folder = shipped("configs") / group
    return sorted(file.relative_to(folder).with_suffix("").as_posix() for file in folder.rglob("*.yaml"))


def launch(verb: str, arguments: list[str], load: Callable[[], Verb]) -> None:
    """Run the verb that `load` imports. Help and mistakes in the keys need no heavy import."""
    arguments = [
        part for a in arguments for part in (a.split("=", 1) if a.startswith("--config-dir=") else [a])
    ]
    config_dir = None
    if "--config-dir" in arguments[:-1]:
        at = arguments.index("--config-dir")
        config_dir, arguments = arguments[at + 1], arguments[:at] + arguments[at + 2 :]
    flags = {argument for argument in arguments if argument.startswith("-")}
    if unknown := flags - {"-h", "--help", "-m", "--multirun"}:
        raise InputError(f"there is no option {unknown.pop()}; settings are key=value, and --help lists them")
    overrides = [argument for argument in arguments if argument not in flags]
    if verb == "inspect" and overrides and ("=" not in overrides[0] or os.path.lexists(overrides[0])):
        overrides[0] = f"data.path={overrides[0]}"

    if flags & {"-h", "--help"}:
        defaults = (shipped("configs") / f"{verb}.yaml").read_text()
        for group in re.findall(r"^  - (?:optional )?(data|model|experiment):", defaults, re.MULTILINE):
            print(f"{group}: {', '.join(group_options(group))}")
        config = OmegaConf.to_container(compose(verb, overrides, config_dir))
        say("", "Keys, with their present values:", "", *explained(verb, flattened(config)))
        if verb in ("run", "train", "ros") and "data.path" not in flattened(config):
            keys = flattened(OmegaConf.to_container(compose("inspect")))
            reading = {key: value for key, value in keys.items() if key.startswith("data.")}
            say(
                "",
                "To read a file, add data=recording. The keys under data are then:",
                "",
                *explained(verb, reading),
            )
    elif flags:
        folder = [f"--config-dir={config_dir}"] if config_dir else []
        _sweep(verb, ["--multirun", *folder, *with_implied(overrides, config_dir)], load())
    else:
        config = compose(verb, overrides, config_dir)
        if "out" in config and config.out is None:
            config.out = default_out(verb)
        start(verb, load(), config)
