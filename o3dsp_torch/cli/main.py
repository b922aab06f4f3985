"""Picks the verb, and turns a user's mistake into one line."""

import importlib
import os
import sys
from collections.abc import Sequence

from .. import __version__
from ..terminal import say
from . import signals

VERBS = {
    "run": (
        "filter a simulated scene, a recording or a live stream",
        "data=recording data.path=scan.mat out=runs/scan",
    ),
    "inspect": ("show what a recording holds, and how to run it", "scan.mat"),
    "calibrate": (
        "measure a profile of your own sensor",
        "empty=nothing.npy wall=wall.npy distance=1.0 sensor.bin_seconds=1e-10 out=my_sensor",
    ),
    "ros": (
        "run a live ROS 2 node",
        "period=2500 sensor.pulse_std=14 sensor.bin_seconds=1e-11 sensor.fov_degrees=10",
    ),
    "paper": ("regenerate the paper's figures", "out=runs/paper"),
    "train": (
        "learn a filter from simulation or from a recording",
        "experiment=train/o3dsp out=runs/learned",
    ),
    "export": ("write a filter for ONNX Runtime and torch.export", "model=pyramid out=runs/export"),
    "bench": ("measure speed and accuracy beside the rivals", "out=runs/bench"),
}
_PACKAGES = ("run", "train", "ros")  # the other verbs are one file each


def usage() -> str:
    lines = ["usage: o3dsp VERB [key=value ...], or o3dsp --version", ""]
    for verb, (purpose, example) in VERBS.items():
        lines += [f"  {verb:9} {purpose}", f"            o3dsp {verb} {example}"]
    return "\n".join([*lines, "", "o3dsp VERB --help lists a verb's keys; --multirun sweeps over values."])


def main(argv: Sequence[str] | None = None) -> int:
    verb, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if verb in ("-h", "--help", "help"):
        print(usage())
        return 0
    if verb == "--version":
        print(f"o3dsp {__version__}")
        return 0
    if verb not in VERBS:
        say(f"o3dsp: there is no verb {verb!r}; choose from {', '.join(VERBS)}", file=sys.stderr)
        return 2
    signals.noted.clear()
    try:
        from .config import USER_ERRORS, is_out_of_memory, launch, one_line

        try:
            if verb == "ros" and not {"-h", "--help"} & set(arguments):
                from .ros.main import start

                start(arguments)
            else:
                with signals.stoppable():
                    module = f".{verb}.main" if verb in _PACKAGES else f".{verb}"
                    launch(verb, arguments, lambda: importlib.import_module(module, __package__).main)
        except BrokenPipeError:  # as after `| head`
            return 141
        except Exception as error:
            is_bug = not (isinstance(error, USER_ERRORS) or is_out_of_memory(error))
            if is_bug or os.environ.get("HYDRA_FULL_ERROR") == "1":
                raise
            say(f"o3dsp {verb}: {one_line(error)}", file=sys.stderr)
            return 2
    except signals.Stopped as stop:
        say(f"o3dsp {verb}: {stop}", file=sys.stderr)
        return stop.status
    except KeyboardInterrupt:
        print(f"o3dsp {verb}: interrupted", file=sys.stderr)
        return 130
    return 0
