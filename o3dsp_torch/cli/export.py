"""o3dsp export: the step and the read-out for ONNX Runtime and torch.export."""

import torch

from ..errors import InputError, require
from ..outputs.programs import FILES, export_filter
from ..terminal import say
from .parts.folder import Results, out_path, write_json
from .parts.models import follow_files, make_filter, sight_of, told_of
from .parts.sources import make_pulse, sensor_of
from .schema import Export


def main(config: Export) -> None:
    follow_files(config)
    if not hasattr(config.shape, "append") or len(config.shape) < 2:
        raise InputError(f"shape must be [H,W], or have batch axes before those, got {config.shape}")
    shape = tuple(config.shape)

    def unknown() -> float:
        raise InputError("the pulse is unknown; set sensor.pulse_std or sensor.pulse")

    pulse = make_pulse(config.sensor, shape[-2:], unknown)
    period, bins, block, onnx = float(config.period), config.bins, config.block, config.onnx
    sight = sight_of(config.sensor, sensor_of(config.sensor, (shape[-2], shape[-1]), period, pulse))
    sight.setdefault("time_offset", config.sensor.time_offset)
    layer = make_filter(config.model, period, pulse, None, told_of(config.sensor, config.model) | sight)
    try:
        if onnx:
            require("onnxscript", "onnx")
    except InputError as error:
        onnx = False
        say(f"warning: the ONNX files are left out: {error}")
    with Results(config, "export", (*FILES, "interface.json")).staged() as stage:
        write_json(
            stage / "interface.json",
            export_filter(layer, torch.zeros(shape), stage, onnx=onnx, bins=bins, block=block, announce=say),
        )
    say(
        f"Exported {type(layer).__name__} for frames of {list(shape)}, period {layer.period:g}, pulse width "
        f"{layer.time_unit:g}"
    )
    say(f"Results are in {out_path(config)}")
