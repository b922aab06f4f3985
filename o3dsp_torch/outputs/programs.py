"""A filter as stand-alone programs, with its state as explicit inputs and outputs."""

import copy
import logging
import warnings
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..errors import require
from ..filters.base import PhotonFilter
from ..filters.pyramid.layer import PyramidFilter

PROGRAMS = ("step", "estimate", "obstacles")
FILES = (*(f"{name}.{kind}" for name in PROGRAMS for kind in ("onnx", "pt2")), "initial_state.npz")


def _apart(outputs: tuple[Tensor, ...], inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """An output that is an input would take that input's name in ONNX."""
    return tuple(x.clone() if any(x is given for given in inputs) else x for x in outputs)


class _Step(nn.Module):
    def __init__(self, layer: PhotonFilter[Any]) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, frames: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        return _apart(self.layer.advance(frames, state), state)


class _CountsStep(_Step):
    def forward(self, counts: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        return _apart(self.layer.forward_counts(counts, state), state)


class _Estimate(_Step):
    def forward(self, *state: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        return tuple(x.clone() for x in self.layer.all_maps(state).values())


class _Obstacles(_Step):
    def forward(self, *state: Tensor) -> tuple[Tensor, ...]:  # type: ignore[override]
        assert isinstance(self.layer, PyramidFilter)
        return self.layer.obstacles(self.layer.check_state(state))


def _save_onnx(program: Any, path: Path, inputs: list[str], outputs: list[str]) -> None:
    from onnxscript import optimizer

    level = logging.root.manager.disable
    logging.disable(logging.WARNING)  # of optional packages that are missing, and nodes that cannot be folded
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            converted = torch.onnx.export(
                program,
                (),
                input_names=inputs,
                output_names=outputs,
                dynamo=True,
                verbose=False,
                optimize=False,  # it takes a guard such as + 1e-9 for + 0, and drops it
            )
            assert converted is not None
            # onnxruntime warns of each constant that it cannot fold itself.
            with np.errstate(all="ignore"):
                optimizer.fold_constants(converted.model, onnx_shape_inference=True)
    finally:
        logging.disable(level)
    optimizer.remove_unused_nodes(converted.model)
    converted.model.metadata_props["o3dsp_torch_version"] = "2"
    for node in converted.model.graph:
        node.metadata_props.clear()  # stack traces, which hold this machine's paths
    converted.save(path, external_data=False)


def export_filter(
    layer: PhotonFilter[Any],
    frame: Tensor,
    folder: Path,
    onnx: bool = True,
    bins: int | None = None,
    block: int | None = None,
    only: Collection[str] = PROGRAMS,
    announce: Callable[[str], None] = lambda _: None,
) -> dict[str, Any]:
    """Write `FILES` for a `block` of frames like `frame`, or histograms of `bins`, and describe them.

    Without a `block`, the pyramid's may have any length, and another filter's has one frame.
    """
    if onnx:
        require("onnxscript", "onnx")
    layer = copy.deepcopy(layer).requires_grad_(False).eval()
    layer.backend = "torch"
    state = layer.check_state(layer(frame))  # checks a per-pixel pulse against the shape
    # ONNX needs every name to be unique, and O3DSP has a signal_prob in both state and estimate.
    names = [f"state_{name}" for name in state._fields]
    initial = {name: field.numpy() for name, field in zip(names, layer.initial_state(frame), strict=True)}
    np.savez(folder / "initial_state.npz", **initial)

    examples, is_pyramid = tuple(field.clone() for field in state), isinstance(layer, PyramidFilter)
    block = None if bins else block or (None if is_pyramid else 1)
    photons = frame.new_ones(*frame.shape, bins) if bins else torch.stack([frame] * (block or 7), -3)
    first, later = "counts" if bins else "frames", [f"next_{name}" for name in names]
    programs = {
        "step": ((_CountsStep if bins else _Step)(layer), (photons, *examples), [first, *names], later),
        "estimate": (_Estimate(layer), examples, names, list(layer.all_maps(state))),
    }
    if is_pyramid:
        programs["obstacles"] = _Obstacles(layer), examples, names, ["clear_tof", "tof"]
    programs = {name: x for name, x in programs.items() if name in only}
    interface = {name: {"inputs": x[2], "outputs": x[3]} for name, x in programs.items()}
    for name, (module, example, _, _) in programs.items():
        announce(f"Tracing the {name}")
        lengths: Any = torch.export.ShapesCollection()
        if name == "step" and not (bins or block):
            lengths[photons] = {photons.ndim - 3: torch.export.Dim("N")}
        with torch.no_grad():  # or a change of gradient mode becomes a subgraph, which torch cannot load
            program = torch.export.export(module.eval(), example, dynamic_shapes=lengths)
        torch.export.save(program, folder / f"{name}.pt2")
        if onnx:
            announce(f"Converting the {name} to ONNX")
            _save_onnx(program, folder / f"{name}.onnx", **interface[name])
    return {
        "filter": type(layer).__name__,
        "shape": list(frame.shape),
        "bins": bins,
        "block": block,
        "period": layer.period,
        "pulse_std": layer.time_unit,
        **interface,
    }
