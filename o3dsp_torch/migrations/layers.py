"""Layers that were saved whole. A step gives one the attributes that its class has gained since."""

from typing import Any

from ..errors import InputError

PICKLE_VERSION = 4  # 1 is release 0.1


def _o3dsp(layer: Any, version: int) -> None:
    if version == 1:
        names = ("_walk_variance", "_stay_prob", "_signal_rate", "_offsets", "_blur_taps", "_plan")
        walk, stay, rate, offsets, *_ = (vars(layer).pop(name) for name in names)
        layer.gather = "auto"
        layer._start_from(walk / layer.time_unit**2, stay, rate, len(offsets))


def _tracker(layer: Any, version: int) -> None:
    vars(layer).pop("own_update", None)
    layer._register_delays()
    if version == 1:
        layer.pulses_per_frame = None
        layer.register_buffer("glints", None, persistent=False)
    elif version == 2 and hasattr(layer.readout, "own_update"):
        # 0.2 ran the first network on the later update.
        layer.readout.own_update = False


def _pyramid(layer: Any, version: int) -> None:
    layer.time_offset, layer.usual_return, layer.settle, layer._shipped = 0.0, None, None, None
    layer._derive_detector()


def _histogram(layer: Any, version: int) -> None:
    if version == 1:
        layer._background = None


_STEPS = {
    "O3DSP": _o3dsp,
    "SurfaceTracker": _tracker,
    "PyramidFilter": _pyramid,
    "PooledHistogram": _histogram,
}


def upgrade(layer: Any) -> None:
    """In place, once its attributes have been unpickled."""
    version = vars(layer).get("_pickle_version", 2 if "_pixels" in vars(layer) else 1)
    if version > PICKLE_VERSION:
        raise InputError(
            f"this {type(layer).__name__} was saved in format {version}, newer than {PICKLE_VERSION}; "
            "upgrade o3dsp_torch"
        )
    if version == PICKLE_VERSION:
        return
    like = layer.pulse_table
    if version == 1:
        pixels = vars(layer).pop("_pulse_pixels")
        layer._pixels = ("the pulse", pixels) if pixels else None
        layer._derived = {"pulse_table": like.float().cpu()}
    for kind in type(layer).__mro__:
        if kind.__name__ in _STEPS and kind.__module__.startswith("o3dsp_torch."):
            _STEPS[kind.__name__](layer, version)
    layer._pickle_version = PICKLE_VERSION
    for name in layer._derived:
        setattr(layer, name, layer.get_buffer(name).to(like))
