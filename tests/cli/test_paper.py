"""The paper's claims that hold, and the failures that docs/paper.md reports."""

import json

import pytest

from helpers import o3dsp


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    o3dsp("paper", folder, "runs=400", "seeds=1", "seed=11")
    return folder


@pytest.fixture
def claims(out):
    return json.loads((out / "claims.json").read_text())


def test_every_figure_and_both_videos_are_there(out):
    assert (len(list(out.glob("*.png"))), len(list(out.glob("*.gif")))) == (12, 2)


def test_more_signal_or_more_detections_converge_faster(claims):
    cases = [claims[f"pixel_{name}"] for name in ("clear", "busy", "noisy", "starved")]
    for figure in ("median_frames_to_lock", "median_final_std"):
        assert [case[figure] for case in cases] == sorted(case[figure] for case in cases)
    assert cases[0]["locked_on"] > 0.985
    assert 0.6 < cases[-1]["locked_on"] < 0.8


def test_w_bar_takes_a_few_hundred_frames(claims):
    for frames in (
        claims["pixel_clear"]["w_bar_settling_frames"],
        claims["pixel_noisy"]["w_bar_settling_frames"],
        *claims["sine"]["w_bar_settling_frames"],
    ):
        assert 200 < frames < 400


def test_it_follows_the_sine_better_than_batches_do(claims):
    sine = claims["sine"]
    assert sine["lag_frames"] < 12
    for batch in (10, 50, 100):
        assert all(
            sine["o3dsp"][figure] < value for figure, value in sine[f"cross_correlation_{batch}"].items()
        )
    assert sine["cross_correlation_10"]["gross_dim"] > 2 * max(
        sine["cross_correlation_50"]["gross_dim"], sine["cross_correlation_10"]["gross_bright"]
    )


def test_the_spatial_model_and_more_detections_lower_the_rmse(claims):
    head = claims["head"]
    for more, spatial, alone in zip(
        *(head[name]["rmse"] for name in ("ten_times", "spatial", "independent")), strict=True
    ):
        assert more < spatial < alone
    assert head["std_at_edges_over_elsewhere"] > 3


def test_objects_are_found_again_and_edges_are_uncertain(claims):
    moving = claims["moving"]
    assert min(moving["uncovered_object_found"], moving["entering_object_found"]) > 0.6
    assert moving["gross"] < 0.06
    assert moving["std_at_edges_over_elsewhere"] > 5


def test_an_experiment_runs_alone(tmp_path):
    o3dsp("paper", tmp_path, "experiment=paper/pixel_clear", "runs=20", "data.scene.signal_prob=0.05")
    assert json.loads((tmp_path / "claims.json").read_text())["pixel_clear"]["locked_on"] < 0.7
    assert [path.name for path in tmp_path.glob("*.png")] == ["pixel_clear.png"]
