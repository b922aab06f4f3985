import json

import pytest
import torch

from o3dsp_torch import O3DSP
from o3dsp_torch.benchmarks.eager import EagerStep

from helpers import PERIOD, STD, frame_near, o3dsp, random_state


def test_the_eager_baseline_does_the_same_work():
    settings = {
        "period": PERIOD,
        "pulse_std": STD,
        "walk_variance": 9.0,
        "stay_prob": 0.6,
        "signal_rate": 0.1,
        "signal_smoothing": 0.5,
    }
    state = random_state(9, 11)
    frame = frame_near(state)
    torch.testing.assert_close(
        EagerStep(**settings)(frame, *state),
        tuple(O3DSP(**settings, border_weight=0)(frame, state)),
        rtol=1e-3,
        atol=1e-4,
    )


def test_the_bench_reports_every_part(tmp_path):
    o3dsp(
        "bench",
        tmp_path,
        "parts=[speed,scaling,cost,accuracy]",
        "rounds=1",
        "side=40",
        "large_sides=[64]",
        "compile=false",
        "scenes=1",
        "named_scenes=false",
    )
    results = json.loads((tmp_path / "bench.json").read_text())
    speed = results["speed"]["32x32"]
    assert speed["scan_over_eager"] == pytest.approx(
        speed["microseconds"]["eager"] / speed["microseconds"]["scan"]
    )
    assert results["cost"]["state_bytes_per_pixel"] == {"o3dsp": 12, "tracker": 256, "histogram": 1024}
    assert {"tracker", "histogram_tuned", "o3dsp_tuned"} <= set(
        results["accuracy"]["table"]["1 random scenes"]
    )
    assert (tmp_path / "comparison.png").exists()
