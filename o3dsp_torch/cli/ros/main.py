"""o3dsp ros: a live ROS 2 node."""

import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from ...errors import InputError, how_to_install
from ...outputs.ros_messages import ALL_TOPICS, checked_topic, topic_in
from ...robot.intake import Intake
from ...robot.replay import replay
from ...terminal import say
from ..config import launch
from ..parts.sources import Source
from ..schema import Ros
from .parameters import declare, with_parameters
from .pipeline import Pipeline

_INPUTS = {
    "photons": "sensor_msgs/Image",
    "histograms": "sensor_msgs/Image",
    "camera_info": "sensor_msgs/CameraInfo",
    "guide": "sensor_msgs/Image",
    "odometry": "nav_msgs/Odometry",
}


def _chunks(source: Source) -> Any:
    for chunk in source.chunks():
        yield chunk[None] if source.bins and chunk.ndim == 3 else chunk


def _in_background(job: Callable[[], None], intake: Intake) -> None:
    def guarded() -> None:
        try:
            job()
        except (ValueError, OSError) as error:
            intake.complain("failures", error)
            say(f"o3dsp ros: {error}")

    threading.Thread(target=guarded, daemon=True).start()


def _serve(node: Any, stopped: threading.Event, config: Ros) -> None:
    from rclpy.executors import SingleThreadedExecutor

    from ...robot.node import Inputs, Outputs, make

    given, outputs, replays = config.input, config.outputs, "data" in config
    names = {x: topic_in("outputs.namespace", outputs.namespace, x) for x in (*ALL_TOPICS, "reset")}
    topics = {key: checked_topic(f"input.{key}", given[key]) for key in _INPUTS if given[key] is not None}
    if given.mount is None:
        topics.pop("odometry", None)
    pipeline = Pipeline(config, make, mapper := ThreadPoolExecutor(1, "o3dsp-maps"))
    source, intake = pipeline.source, pipeline.intake
    declare(node, config)
    published = Outputs(node, pipeline.perception, pipeline.messenger, intake, names, outputs.reliable)
    inputs = Inputs(
        node, intake, pipeline.track, pipeline.shape, pipeline.empty, pipeline.mask, pipeline.correct
    )
    for key, topic in topics.items():
        if not replays or key in ("odometry", "guide"):
            listen = inputs.listen_even_if_latched if key == "camera_info" else inputs.listen
            listen(topic, _INPUTS[key], getattr(inputs, f"on_{key}"))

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
    say(f"Ready: publishing {', '.join(published.topics)}")
    try:
        published.run(stopped)
    finally:
        stopped.set()
        listener.join()
        executor.shutdown()
        mapper.shutdown()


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
        settings = with_parameters(node, arguments[:split])
        launch("ros", settings, lambda: partial(_serve, node, threading.Event()))
    finally:
        node.destroy_node()
        rclpy.try_shutdown()
