"""The pyramid's exported programs under onnxruntime, beside one map of the CPU kernels."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from ..errors import require
from ..filters.pyramid.layer import PyramidFilter
from ..outputs.programs import export_filter
from .race import Job, Race

_PROGRAMS, _BLOCK = ("step", "obstacles"), 200


def against_a_map(layer: PyramidFilter, frames: Tensor, rounds: int) -> dict[str, Any]:
    """On one thread, from the state after `frames`. A step takes 200 of them."""
    require("onnxruntime", "onnx")
    import onnxruntime

    state = layer.folded(layer.advance(frames))
    fields = {f"state_{name}": x for name, x in state._asdict().items()} | {"frames": frames[:_BLOCK]}
    jobs: dict[str, Job] = {"map": (partial(layer.all_maps, state), 1)}
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with tempfile.TemporaryDirectory() as folder:
        export_filter(layer, frames[0], Path(folder), only=_PROGRAMS)
        for name in _PROGRAMS:
            session = onnxruntime.InferenceSession(Path(folder) / f"{name}.onnx", options)
            inputs = {x.name: fields[x.name].contiguous().numpy() for x in session.get_inputs()}
            jobs[name] = partial(session.run, None, inputs), 1
    race = Race(jobs, rounds)
    return {f"{name}_over_a_fused_map": race.ratio(name, "map") for name in _PROGRAMS}
