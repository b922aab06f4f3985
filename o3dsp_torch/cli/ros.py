"""o3dsp ros: a live ROS 2 node."""

import json
import math
import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from .. import limits
from ..errors import InputError, how_to_install
from ..filters import checks
from ..filters.histogram import PooledHistogram
from ..geometry import Camera
from ..outputs.ros_messages import TOPICS, checked_topic, topic_in
from ..outputs.writer import Sensor
from ..recordings.readers.containers import read_array
from ..robot.intake import Intake
from ..robot.perception import Perception
from ..robot.poses import Track
from ..robot.replay import replay
from ..terminal import say
from .config import flattened, launch, plain
from .models import compile_for, make_filter, told_of
from .sources import Source, make_pulse, open_source, sensor_of, unit_doubts

_ROS_OWN = ("use_sim_time", "qos_overrides", "start_type_description_service")


def _numbers(key: str, values: Any, count: int | None, meaning: str) -> list[float]:
    values = list(values) if hasattr(values, "append") else [values]
    if count not in (None, len(values)):
        raise InputError(f"{key} must be {meaning}, got {values}")
    return [checks.number(key, value, -1e300) for value in values]


def _from_topics(config: DictConfig, shape: tuple[int, int] | None) -> Source:
    """What the settings alone say of a sensor whose photons are still to come."""
    has_pulse = any(config.sensor[key] is not None for key in ("pulse_std", "pulse", "pulse_std_map"))
    needs = {
        "period": config.period,
        "sensor.pulse_std": has_pulse or None,
        "sensor.bin_seconds": config.sensor.bin_seconds,
    }
    if lacking := [key for key, value in needs.items() if value is None]:
        raise InputError(
            f"the messages do not say {' or '.join(lacking)}; set {'it' if len(lacking) == 1 else 'them'}"
        )
    period, pulse = (
        checks.number("period", config.period, 0, exclusive=True),
        make_pulse(config.sensor, shape, float),
    )
    sensor = sensor_of(config.sensor, shape or (1, 1), period, pulse)
    return Source("topics", "", shape or (1, 1), None, sensor, pulse, None, list, notes=unit_doubts(sensor))


def _chunks(source: Source) -> Any:
    for chunk in source.chunks():
        yield chunk[None] if source.bins and chunk.ndim == 3 else chunk


def _declare(node: Any, config: DictConfig) -> None:
    """Show the settings as parameters. They cannot change while the node runs."""
    from rcl_interfaces.msg import SetParametersResult

    for key, value in flattened(plain(config)).items():
        if value not in (None, []) and not key.endswith("_target_") and not node.has_parameter(key):
            node.declare_parameter(
                key,
                [float(x) if isinstance(x, int | float) else str(x) for x in value]
                if isinstance(value, list)
                else value,
            )
    node.add_on_set_parameters_callback(
        lambda changes: SetParametersResult(
            successful=all(change.name.startswith(_ROS_OWN) for change in changes),
            reason="restart the node to change it",
        )
    )


def _in_background(job: Callable[[], None], intake: Intake) -> None:
    def guarded() -> None:
        try:
            job()
        except (ValueError, OSError) as error:
            intake.complain("failures", error)
            say(f"o3dsp ros: {error}")

    threading.Thread(target=guarded, daemon=True).start()


def _serve(node: Any, stopped: threading.Event, config: DictConfig) -> None:
    from rclpy.executors import SingleThreadedExecutor

    from ..robot.node import Inputs, Outputs

    given, outputs, replays = config.input, config.outputs, "data" in config
    names = {name: topic_in("outputs.namespace", outputs.namespace, name) for name in (*TOPICS, "reset")}
    topics = {
        key: checked_topic(f"input.{key}", given[key])
        for key in ("photons", "histograms", "camera_info", "odometry")
        if given[key] is not None
    }
    shape = None if config.shape is None else limits.image_shape(config.shape)
    source = open_source(config) if replays else _from_topics(config, shape)
    lacking = source.sensor.lacks() if replays else []
    if source.frame_count is not None and source.sensor.frame_rate is None:
        lacking.append("sensor.frame_rate (frames a second, to replay at)")
    if lacking:
        raise InputError(f"the node needs more settings; set {' and '.join(lacking)}")
    shape, told = source.shape if replays else shape, source.told | told_of(config.sensor, config.model)
    layer = make_filter(config.model, source.sensor.period, source.pulse, source.motion, told)
    if given.mount is None:
        topics.pop("odometry", None)
    elif isinstance(layer, PooledHistogram):
        raise InputError(
            "a histogram's state cannot follow odometry; remove input.mount, or use model=tracker"
        )

    intake = Intake(checks.count("input.capacity", given.capacity))
    track = Track(_numbers("input.mount", given.mount or [0] * 6, 6, "[x,y,z,roll,pitch,yaw]"))
    mask = None if given.mask is None else read_array(str(given.mask), shape) != 0
    inputs = Inputs(node, intake, track, shape, _numbers("input.empty", given.empty, None, ""), mask)
    heights = (
        [-math.inf, math.inf]
        if outputs.scan_heights is None
        else _numbers("outputs.scan_heights", outputs.scan_heights, 2, "[LOW,HIGH]")
    )
    if heights[0] >= heights[1]:
        raise InputError(f"outputs.scan_heights must be [LOW,HIGH] with LOW below HIGH, got {heights}")

    def optics(size: tuple[int, int]) -> Camera | None:
        if inputs.camera is not None and (inputs.camera.height, inputs.camera.width) == size:
            return inputs.camera
        return source.sensor.camera if replays else _camera_for(config, size, source.sensor)

    say(*(f"- {note}" for note in source.notes), "Preparing the filter")
    blank = torch.full(layer.fixed_shape or shape or (8, 8), torch.nan)
    for bins in {source.bins} if replays else {None, 16 if "histograms" in topics else None}:
        compile_for(layer, blank, bins)
    rate, timeout = (
        checks.number(key, value, 0, 1e4, exclusive=True)
        for key, value in (("rate", config.rate), ("input.timeout", given.timeout))
    )
    perception = Perception(
        layer,
        source.sensor,
        intake,
        track,
        optics,
        rate=rate,
        timeout=timeout,
        shape=shape,
        frame_id=str(outputs.frame_id),
    )
    _declare(node, config)
    published = Outputs(
        node,
        perception,
        names,
        (heights[0], heights[1]),
        track.up,
        checks.switch("outputs.reliable", outputs.reliable),
    )
    kinds = {
        "photons": "sensor_msgs/Image",
        "histograms": "sensor_msgs/Image",
        "camera_info": "sensor_msgs/CameraInfo",
        "odometry": "nav_msgs/Odometry",
    }
    for key, topic in topics.items():
        if not replays or key == "odometry":
            inputs.listen(topic, kinds[key], getattr(inputs, f"on_{key}"))

    executor = SingleThreadedExecutor()
    executor.add_node(node)

    def spin() -> None:
        while not stopped.is_set():
            try:
                executor.spin_once(timeout_sec=0.1)
            except Exception as error:
                intake.complain("failures", f"{type(error).__name__}: {error}")
                stopped.wait(0.05)

    listener = threading.Thread(target=spin, name="o3dsp-ros")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    listener.start()
    if replays:
        pace = None if source.frame_count is None else source.sensor.frame_rate
        _in_background(partial(replay, _chunks(source), pace, intake, published.clock, stopped), intake)
    say(f"Ready: publishing {', '.join(names[topic] for topic in TOPICS)}")
    try:
        published.run(stopped)
    finally:
        stopped.set()
        listener.join()
        executor.shutdown()


def _camera_for(config: DictConfig, size: tuple[int, int], sensor: Sensor) -> Camera | None:
    if config.sensor.fov_degrees is not None:
        return Camera.from_fov(size, config.sensor.fov_degrees)
    known = sensor.camera
    return known and Camera(*size, known.fx, known.fy, known.cx, known.cy)


def _as_setting(name: str, value: Any) -> str:
    if isinstance(value, str):
        return f"{name}={value}"
    return f"{name}={json.dumps(np.asarray(value).tolist(), separators=(',', ':'))}"


def start(arguments: list[str]) -> None:
    """What follows `--ros-args` is ROS's. Parameters given there are settings, and win over the others."""
    split = arguments.index("--ros-args") if "--ros-args" in arguments else len(arguments)
    if "-m" in arguments[:split] or "--multirun" in arguments[:split]:
        raise InputError("a node runs until it is stopped, so it cannot be swept; remove --multirun")
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InputError(
            f"the node needs rclpy, which is missing ({error}); "
            f"source your ROS 2's setup.bash, or {how_to_install('node')}"
        ) from error
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # until the node is ready, as Ctrl-C
    try:
        rclpy.init(args=["o3dsp", *arguments[split:]], signal_handler_options=SignalHandlerOptions.NO)
        node = rclpy.create_node("o3dsp", automatically_declare_parameters_from_overrides=True)
    except RuntimeError as error:
        raise InputError(f"cannot start ROS ({error}); check what follows --ros-args") from error
    try:
        given = {
            name: x.value
            for name, x in node.get_parameters_by_prefix("").items()
            if not name.startswith(_ROS_OWN)
        }
        typed = [argument for argument in arguments[:split] if argument.partition("=")[0] not in given]
        settings = [*typed, *(_as_setting(name, value) for name, value in given.items())]
        launch("ros", settings, lambda: partial(_serve, node, threading.Event()))
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
