"""The type and the bounds of each verb's keys. Their defaults and meanings are in `configs/`.

These classes only describe a config, and are never built. The keys under `data`, `model` and `trainer` are
keywords of the class that they choose, which checks them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from omegaconf import DictConfig, ListConfig, OmegaConf

from ..errors import InputError
from ..filters import checks
from .config import group_options

Check = Callable[[str, Any], Any]
BENCH_PARTS = (
    "speed",
    "scaling",
    "variants",
    "cost",
    "additions",
    "network",
    "launches",
    "export",
    "accuracy",
)


def _list(meaning: str, *lengths: int) -> Check:
    """Of numbers. One number is a list of one."""

    def check(name: str, value: Any) -> None:
        if len(checks.numbers(name, value, None, meaning)) not in lengths:
            raise InputError(f"{name} must be {meaning}, got {value}")

    return check


def _each(check: Check) -> Check:
    return lambda name, values: [
        check(f"each of {name}", x) for x in (values if isinstance(values, ListConfig) else [values])
    ]


def _above_zero(most: float) -> Check:
    return partial(checks.number, low=0, high=most, exclusive=True)


def _one_of(*options: Any) -> Check:
    return partial(checks.choice, options=options)


def _viewer(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        checks.choice(name, value, ("file", "live"))


Switch = Annotated[bool, checks.switch]
Count = Annotated[int, checks.count]
Whole = Annotated[int, partial(checks.count, low=0)]
Number = Annotated[float, partial(checks.number, low=-1e300)]
Positive = Annotated[float, partial(checks.number, low=0, exclusive=True)]
Weight = Annotated[float, partial(checks.number, low=0)]
Share = Annotated[float, partial(checks.number, low=0, high=1)]
Counts = Annotated[Sequence[int], _each(checks.count)]
Mount = Annotated[Sequence[float], _list("[x,y,z,roll,pitch,yaw]", 6)]


class ProfileKeys(DictConfig):
    profile: str | None
    mode: str | None
    zone_map: str | None
    bin_seconds: Positive | None


class InspectedSensor(ProfileKeys):
    pulses_per_frame: Count | None


class OpticsKeys(ProfileKeys):
    pulse_std: Positive | None
    frame_rate: Positive | None
    refractive_index: Annotated[float, partial(checks.number, low=1)]
    fov_degrees: Annotated[Any, _list("a number, or [horizontal,vertical]", 1, 2)] | None
    intrinsics: Annotated[Sequence[float], _list("[fx,fy,cx,cy]", 4)] | None


class SensorKeys(OpticsKeys, InspectedSensor):
    pulse: str | None
    pulse_bin_width: Positive
    pulse_std_map: str | None
    pulse_offsets: str | None
    clutter: str | None
    usual_return: Annotated[Sequence[float], _list("[PHOTONS,METRES]", 2)] | None
    time_offset: Number


class Seeded(DictConfig):
    seed: Whole
    threads: Count | None


class Writing(Seeded):
    """A verb that writes results."""

    out: str | None
    overwrite: Switch
    progress: Switch


class Filtering(Seeded):
    """A verb that builds a filter."""

    model: DictConfig
    sensor: SensorKeys


class Queue(DictConfig):
    capacity: Count | None
    overflow: Annotated[str, _one_of("block", "drop")]


class RunOutputs(DictConfig):
    result: Switch
    report: Switch
    figure: Switch
    animation: Switch
    tensorboard: Switch
    state: Switch
    poses: Switch
    ply: Switch
    depth_png: Switch
    depth_unit: Positive
    bag: Switch
    frame_id: str
    namespace: str
    start_time: Annotated[float, partial(checks.number, low=0, high=2**31 - 1)] | None
    rerun: Annotated[bool | str, _viewer]


class Run(Writing, Filtering):
    data: DictConfig
    every: Count | None
    maps: Count
    rate: Positive | None
    queue: Queue
    state: str | None
    compare: Annotated[str, _one_of(*(x for x in group_options("model") if x != "auto"))] | None
    odometry: Switch | None
    poses: str | None
    mount: Mount | None
    scale: Count | None
    guide: str | None
    device: str
    outputs: RunOutputs


class Inspect(Writing):
    data: DictConfig
    sensor: InspectedSensor


class Calibrate(Writing):
    data: DictConfig
    sensor: OpticsKeys
    empty: str | None
    wall: str | None
    distance: Positive | None
    far_wall: str | None
    far_distance: Positive | None
    board: str | None
    images: str | None
    square: Annotated[float, _above_zero(1)] | None
    corners: Annotated[Sequence[int], _list("[ACROSS,DOWN]", 2), _each(partial(checks.count, low=3))]


class NodeInput(DictConfig):
    photons: str | None
    histograms: str | None
    camera_info: str | None
    guide: str | None
    odometry: str | None
    mount: Mount | None
    empty: Annotated[Any, _each(partial(checks.number, low=-1e300))]
    mask: str | None
    timeout: Annotated[float, _above_zero(1e4)]
    capacity: Count


class NodeOutputs(DictConfig):
    namespace: str
    frame_id: str
    scan_heights: Annotated[Sequence[float], _list("[LOW,HIGH]", 2)] | None
    max_unknown: Share
    min_surface: Share
    unknown_range: Positive | None
    reliable: Switch


class Ros(Filtering):
    period: Positive | None
    shape: Counts | None
    rate: Annotated[float, _above_zero(1e4)]
    odometry: Switch | None
    scale: Count | None
    input: NodeInput
    outputs: NodeOutputs


class Paper(Writing):
    sensor: SensorKeys
    runs: Count
    seeds: Count


class Learning(DictConfig):
    loss: Annotated[str, _one_of("likelihood", "supervised")]
    window: Count
    lr: Positive
    optimizer: Annotated[str, _one_of("adam", "soap")]
    weight_decay: Weight
    calibration: Weight


class Loader(DictConfig):
    chunk: Count
    batch_size: Count
    sequences: Count
    val_sequences: Count
    workers: Whole
    frames: Count
    crop: Whole | None
    episodes: Count | None


class Train(Writing, Filtering):
    data: DictConfig
    learning: Learning
    loader: Loader
    trainer: DictConfig


class Export(Writing, Filtering):
    shape: Counts
    period: Positive
    onnx: Switch
    bins: Count | None
    block: Count | None


class Bench(Writing):
    parts: Annotated[Sequence[str], _each(_one_of(*BENCH_PARTS))]
    device: str
    rounds: Count
    side: Count
    compile: Switch
    scenes: Count
    named_scenes: Switch


VERBS = {x.__name__.lower(): x for x in (Run, Inspect, Calibrate, Ros, Paper, Train, Export, Bench)}


def keys_of(schema: type) -> dict[str, Any]:
    hints = get_type_hints(schema, include_extras=True)
    return {name: hint for name, hint in hints.items() if not name.startswith("_")}


def validate(config: DictConfig, schema: type, prefix: str = "") -> None:
    """Stops at the first value that does not fit its key."""
    for name, hint in keys_of(schema).items():
        key, may_be_null = prefix + name, type(None) in get_args(hint)
        if may_be_null and name not in list(config):  # a group of one's own may leave it out
            OmegaConf.update(config, name, None, force_add=True)
        value = config[name]
        if may_be_null:
            if value is None:
                continue
            hint = get_args(hint)[0]
        if get_origin(hint) is Annotated:
            for check in hint.__metadata__:
                check(key, value)
        elif issubclass(hint, DictConfig):
            validate(value, hint, f"{key}.")
        elif value is None:
            raise InputError(f"{key} needs a value; add {key}=...")
