"""States and checkpoints of version 1 go on. tests/test_stored.py holds their stored answers."""

import numpy as np
import pytest
import torch

from o3dsp_torch import SurfaceTracker, TrackerState, load_filter, load_state, save_state

from helpers import PERIOD, ROOT, STD, assert_same, gross, o3dsp, photons, real_photons, step_scene

STORED = ROOT / "tests" / "stored" / "v1"


def test_a_state_keeps_every_field_and_gives_its_map_with_todays_weights(tmp_path):
    tracker, old = SurfaceTracker(PERIOD, STD), np.load(STORED / "tracker_state.npz")
    state, _ = load_state(STORED / "tracker_state.npz", tracker)
    fields = [torch.from_numpy(old[name]) for name in TrackerState._fields[:10]]
    assert_same(state[:10], fields)
    for given in (TrackerState(*fields), fields):
        assert_same(tracker.check_state(given), state)
    estimate = tracker.estimate(state)
    assert gross(estimate.tof, np.load(STORED / "tracker_result.npz")["tof"][-1]) == 0
    assert estimate.presence.min() > 0.5
    save_state(tmp_path / "new.npz", tracker, state)
    assert_same(load_state(tmp_path / "new.npz", tracker)[0], state)


def test_old_weights_see_a_scene_and_have_lost_their_faults():
    tracker, truth = load_filter(STORED / "tracker.ckpt", PERIOD, STD), step_scene(16, 16)
    maps, state = tracker.scan(photons(truth, 600, detect=0.3), every=300)
    assert gross(maps.tof, truth) < 0.01
    assert (maps.presence > 0.5).float().mean() > 0.99
    dark = tracker.scan(torch.full((400, 16, 16), torch.nan), state, every=200)[0]
    sunlit = tracker.scan(
        STD * real_photons(truth * np.inf, 0, 0, 400, PERIOD / STD, sun=2.0, pulses_per_frame=1)
    )[0]
    assert max((maps.presence > 0.5).float().mean() for maps in (dark, sunlit)) < 0.02


def test_old_weights_load_inside_a_users_model():
    weights = torch.load(STORED / "tracker.ckpt", weights_only=True)["o3dsp_torch"]["weights"]
    model, frames = torch.nn.Sequential(SurfaceTracker(PERIOD, STD)), photons(step_scene(), 30)
    model.load_state_dict({f"0.{name}": value for name, value in weights.items()})
    assert_same(model[0].scan(frames)[0], load_filter(STORED / "tracker.ckpt", PERIOD, STD).scan(frames)[0])


def test_old_weights_train_on(tmp_path):
    tiny = (
        "data.frames=20 data.scene.shape=[8,8] loader.sequences=2 loader.val_sequences=1 trainer.max_epochs=1"
    )
    start = f"model.checkpoint={STORED / 'tracker.ckpt'}"
    o3dsp(
        "train",
        tmp_path,
        "model=tracker",
        start,
        "learning.loss=supervised",
        "learning.lr=1e-4",
        *tiny.split(),
    )
    before, after = (
        load_filter(path, PERIOD, STD).readout.encode.weight
        for path in (STORED / "tracker.ckpt", tmp_path / "model.ckpt")
    )
    assert 0 < (after - before).abs().max() < 0.01


@pytest.mark.parametrize("motion", [0.0, 0.1])
def test_old_weights_find_the_true_signal_share_on_either_update(motion):
    """Range walk needs today's update, and so do histograms."""
    frames, later = photons(step_scene(), 700, signal=0.4).split(600)
    counts = torch.stack([x[x.isfinite()].histc(256, 0, PERIOD) for x in frames.flatten(1).T]).view(
        12, 14, -1
    )
    plain, walking = (
        load_filter(STORED / "tracker.ckpt", PERIOD, STD, motion=motion, pulses_per_frame=pulses)
        for pulses in (None, 50)
    )
    states = plain.advance(frames), walking.advance(frames), plain.forward_counts(counts)
    for tracker, state in zip((plain, walking, plain), states, strict=True):
        assert tracker.estimate(state).signal_prob.mean() == pytest.approx(0.4, abs=0.05)
        assert gross(tracker.scan(later, state, every=10)[0].tof, step_scene()) < 0.01
