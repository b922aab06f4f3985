import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from o3dsp_torch import O3DSP, PyramidFilter, SurfaceTracker
from o3dsp_torch.outputs import programs

from helpers import FILTERS, PERIOD, ROOT, STD, cube, gross, o3dsp, photons, python, step_scene

WITHOUT_TORCH = """
import sys
sys.modules["torch"] = None
import numpy as np, onnxruntime
step, estimate = (onnxruntime.InferenceSession(f"{name}.onnx") for name in ("step", "estimate"))
state = dict(np.load("initial_state.npz"))
length = step.get_inputs()[0].shape[0]
for frames in np.split(np.load("frames.npy"), 300 // length if isinstance(length, int) else [1, 100]):
    state = dict(zip(state, step.run(None, {"frames": frames, **state})))
wanted = {put.name: state[put.name] for put in estimate.get_inputs()}
np.savez("maps.npz", **dict(zip([put.name for put in estimate.get_outputs()], estimate.run(None, wanted))))
"""


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        ("o3dsp", O3DSP),
        ("pyramid", PyramidFilter),
        pytest.param("tracker", SurfaceTracker, marks=pytest.mark.slow),
    ],
)
def test_exported_programs_are_as_accurate_as_pytorch(tmp_path, model, kind):
    o3dsp(
        "export",
        tmp_path,
        f"model={model}",
        "shape=[16,18]",
        f"sensor.pulse_std={STD}",
        *["block=3"] * (model == "o3dsp"),
    )
    truth, layer = step_scene(16, 18), kind(PERIOD, STD)
    frames = photons(truth, 300)
    frames[5, 2], frames[6, 3] = torch.inf, -4.0
    np.save(tmp_path / "frames.npy", frames)
    python(WITHOUT_TORCH, cwd=tmp_path)
    maps, expected = np.load(tmp_path / "maps.npz"), layer.all_maps(layer.advance(frames))
    assert gross(maps["tof"], truth) == pytest.approx(gross(expected["tof"], truth), abs=0.005)
    for name, field in expected.items():
        assert (
            np.median(abs(maps[name] - field.numpy()) / (STD if name.endswith(("tof", "std")) else 1)) < 2e-3
        )

    step, estimate = (torch.export.load(tmp_path / f"{name}.pt2").module() for name in ("step", "estimate"))
    state = kind(PERIOD, STD, backend="torch").advance(frames[:20])  # so that no frames are pending
    block = frames[20 : 23 if model == "o3dsp" else 21]
    found, expected = estimate(*step(block, *state)), layer.estimate(layer.advance(block, state))
    torch.testing.assert_close(tuple(found[:4]), tuple(expected), rtol=1e-3, atol=1e-3)


def test_a_program_in_cpp_finds_the_nearest_obstacle_with_no_python(tmp_path):
    prefix = Path(os.environ.get("ONNXRUNTIME", sys.prefix + "/onnxruntime"))
    headers = list(prefix.rglob("onnxruntime_cxx_api.h"))
    if not headers and not os.environ.get("CI"):
        pytest.skip("needs onnxruntime's C++ library in the folder ONNXRUNTIME")
    library = [f"-I{headers[0].parent}", f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lonnxruntime"]
    subprocess.run(
        ["g++", "-std=c++17", ROOT / "scripts/drive.cpp", *library, "-o", tmp_path / "drive"], check=True
    )
    layer = PyramidFilter(PERIOD, STD)
    programs.export_filter(layer, torch.zeros(6, 7), tmp_path, only=("step", "obstacles"))
    frames = torch.cat([photons(np.full((6, 7), tof), 200) for tof in (1800, 700)])
    done = subprocess.run(
        [tmp_path / "drive", tmp_path, "200"], input=frames.numpy().tobytes(), capture_output=True
    )
    expected = [layer.obstacles(layer.advance(frames[:count]))[1].min().item() for count in (200, 400)]
    np.testing.assert_allclose(np.array(done.stdout.split(), float), expected, atol=0.1)
    np.testing.assert_allclose(expected, [1800, 700], atol=STD)


@pytest.mark.parametrize("kind", FILTERS)
def test_the_step_for_histograms_exports(kind):
    layer, counts = kind(64.0, 1.5), cube(step_scene(4, 5) / 40, 50, 20, 64)
    state = layer.forward_counts(counts)
    program = torch.export.export(programs._CountsStep(layer), (torch.ones_like(counts), *state)).module()
    exported = layer.estimate(program(counts, *state))
    torch.testing.assert_close(
        exported.tof, layer.estimate(layer.forward_counts(counts, state)).tof, rtol=0, atol=0.02
    )
