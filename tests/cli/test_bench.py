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
    }
    state = random_state(9, 11)
    frame = frame_near(state)
    torch.testing.assert_close(
        [field[0, 1:-1, 1:-1] for field in EagerStep(**settings)(frame, *(field[None] for field in state))],
        [field[1:-1, 1:-1] for field in O3DSP(**settings, signal_smoothing=0)(frame, state)],
        rtol=1e-3,
        atol=1e-4,
    )


def test_the_bench_reports_speed_cost_and_accuracy(tmp_path):
    o3dsp(
        "bench",
        tmp_path,
        "parts=[speed,scaling,cost,additions,launches,accuracy]",
        "rounds=1",
        "side=20",
        "compile=false",
        "scenes=1",
        "named_scenes=false",
    )
    results = json.loads((tmp_path / "bench.json").read_text())
    speed = results["speed"]["32x32"]
    assert speed["scan_over_eager"] == pytest.approx(
        speed["microseconds"]["eager"] / speed["microseconds"]["scan"]
    )
    assert results["additions"]["dense_image_over_a_map_of_32x32"] > 0
    assert results["cost"]["state_bytes_per_pixel"] == {
        "o3dsp": 12,
        "histogram": 1024,
        "pyramid": 4 * (8 * 143 + 18),
    }
    assert {"pyramid", "histogram_tuned", "o3dsp_tuned"} <= set(
        results["accuracy"]["table"]["1 random scenes"]
    )
    assert (tmp_path / "comparison.png").exists()


@pytest.mark.slow
def test_the_bench_races_the_exported_programs(tmp_path):
    o3dsp("bench", tmp_path, "parts=[export]", "rounds=1")
    results = json.loads((tmp_path / "bench.json").read_text())["export"]
    assert set(results) == {"step_over_a_fused_map", "obstacles_over_a_fused_map"}
    assert all(ratio > 0 for ratio in results.values())


@pytest.mark.slow
def test_the_bench_reports_the_cost_inside_a_network(tmp_path):
    o3dsp("bench", tmp_path, "parts=[network]", "rounds=1", "side=20")
    results = json.loads((tmp_path / "bench.json").read_text())
    assert results["network"]["o3dsp_bytes_kept_per_pixel_frame"] < 24
