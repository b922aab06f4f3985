"""`OdometryFilter` on journeys whose true poses are known."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from o3dsp_torch import O3DSP, Camera, OdometryFilter, load_state, save_state
from o3dsp_torch.odometry import poses, views

from helpers import assert_same
from journeys import METRES, TIMING, Journey

STILL = {"drive": (0, 0, 0), "turn": (0, 0, 0)}


@torch.no_grad()
def travelled(journey, time=lambda step: step, given=None, dark=(), in_frames=False):
    """The errors of the layer alone and with odometry, the last state, and whether each step was tracked."""
    (layer, moving), alone, state, errors, tracked = journey.layers(), None, None, [], []
    for step in range(24):
        light = (0, 0) if step in dark else (1.5, 8.0)
        pose = None if given is None else journey.pose(given(step))
        if in_frames:
            frames = journey.frames(time(step), 100, *light)
            alone, state = layer.advance(frames, alone), moving.advance(frames, state, pose=pose)
        else:
            counts = journey.capture(time(step), *light)
            alone = layer.forward_counts(counts, alone)
            state = moving.forward_counts(counts, state, pose=pose)
        tracked.append(bool(state.tracked))
        if step in (14, 17, 20, 23):
            maps = layer.all_maps(alone), moving.all_maps(state)
            errors.append([journey.errors(x, time(step)) for x in maps])
            assert (maps[1]["clear_tof"] <= layer.obstacles(alone)[0] + 1e-3).all()
    return *np.mean(errors, 0), state, tracked


def test_twists_and_poses_match_scipy():
    twist = torch.randn(50, 6, dtype=torch.float64) * 0.7
    twist[0] = 0
    pose = poses.pose_of(twist)
    np.testing.assert_allclose(pose[:, :3, :3], Rotation.from_rotvec(twist[:, :3]).as_matrix(), atol=1e-9)
    torch.testing.assert_close((poses.twist_of(pose), poses.inverse(pose)), (twist, pose.inverse()))
    small = 1e-6 * twist.flip(0)
    moved = poses.twist_of(pose @ poses.pose_of(small) @ pose.inverse())
    torch.testing.assert_close((poses.adjoint(pose) @ small[..., None])[..., 0], moved, rtol=1e-3, atol=1e-10)


def test_in_dim_light_it_finds_its_way_through_a_room_and_errs_less():
    journey = Journey()
    alone, moving, state, tracked = travelled(journey)
    drift = journey.drift(state, 23)
    assert all(tracked[1:])
    assert moving[0] < 0.85 * alone[0]
    assert np.degrees(np.linalg.norm(drift[:3])) < 2.5 and np.linalg.norm(drift[3:]) < 0.06
    assert (abs(drift) < 3 * state.covariance.diag().sqrt().numpy()).all()


@pytest.mark.parametrize(
    ("journey", "how"),
    [
        ({"side": 8}, {}),
        ({"scene": "wall"}, {}),
        ({"scene": "corridor", "drive": (0, 0, 2), "turn": (0, 0.003, 0)}, {}),
        ({"drive": (0, 0, 2), "turn": (0, 0, 0), "seed": 3}, {}),
        (STILL, {}),
        (STILL | {"walker": (1.5, 0, 0)}, {}),
        ({"walker": (-1.5, 0, 0)}, {"in_frames": True}),
        ({"drive": (0, 0, 2), "turn": (0, 0, 0)}, {"time": lambda x: min(x, 8), "given": lambda x: x}),
    ],
    ids=[
        "zones",
        "wall",
        "corridor",
        "along a floor",
        "still",
        "large mover",
        "frames with a walker",
        "slipping wheels",
    ],
)
def test_where_motion_is_hard_to_find_it_is_as_good_as_the_layer_alone(journey, how):
    alone, moving, *_ = travelled(Journey(**journey), **how)
    assert moving[0] < 1.1 * alone[0] + 0.003
    assert moving[1] < alone[1] + 0.008


@pytest.mark.parametrize(
    "how", [{"time": lambda x: x + 14 * (x > 12)}, {"dark": range(9, 14)}], ids=["jump", "blackout"]
)
def test_it_says_when_it_is_lost_and_goes_on(how):
    journey = Journey()
    alone, moving, state, tracked = travelled(journey, **how)
    assert not tracked[13] and all(tracked[-5:])
    assert moving[0] < 1.1 * alone[0] + 0.003
    drift = journey.drift(state, how.get("time", int)(23))
    assert (abs(drift) < 3 * state.covariance.diag().sqrt().numpy()).all()


def test_a_bare_wall_pins_down_three_directions_and_a_given_pose_the_rest():
    journey = Journey("wall", turn=(0, 0, 0))
    std = travelled(journey)[2].covariance.diag().sqrt()
    assert std[3:5].min() > 3 * std[5] and std[2] > 2 * std[:2].max()
    state = travelled(journey, given=lambda x: x)[2]
    assert np.linalg.norm(journey.drift(state, 23)[3:]) < 0.03


def test_exact_poses_outrank_what_bright_photons_cannot_know():
    journey, state = Journey(), None
    moving = journey.layers()[1]
    for step in range(12):
        state = moving.forward_counts(journey.capture(step, 3000), state, pose=journey.pose(step))
    drift = journey.drift(state, 11)
    assert np.degrees(np.linalg.norm(drift[:3])) < 0.4 and np.linalg.norm(drift[3:]) < 0.015
    assert (moving.in_view(state).counts == state.counts).all(0).all(0).float().mean() > 0.9


def test_the_photons_correct_wheels_that_slip():
    journey = Journey(drive=(0, 0, 2), turn=(0, 0, 0))
    state = travelled(journey, time=lambda x: min(x, 8), given=lambda x: x)[2]
    assert abs(state.pose[2, 3] - 16 * METRES) < 0.08  # the wheels say 0.6 m more


def test_velocity_includes_the_cameras_own():
    journey = Journey("wall", drive=(0, 0, 1), turn=(0, 0, 0))
    velocity = journey.layers()[1].all_maps(travelled(journey)[2])["velocity"]
    assert velocity[8:16, 8:16].median() == pytest.approx(-1, abs=0.25)


def test_a_batch_is_its_sequences_and_a_saved_state_goes_on(tmp_path, dtype):
    journeys = Journey(side=12), Journey(side=12, drive=(0, 0, -2), seed=1)
    frames = torch.stack([torch.cat([x.frames(k, returns=5) for k in range(6)]) for x in journeys]).to(dtype)
    moving = journeys[0].layers()[1]
    both, second = (
        moving.advance(x[..., 400:410, :, :], moving.advance(x[..., :400, :, :])) for x in (frames, frames[1])
    )
    torch.testing.assert_close(both.pose[1], second.pose, rtol=0, atol=1e-3)
    save_state(tmp_path / "state.npz", moving, both)
    loaded, _ = load_state(tmp_path / "state.npz", moving)
    (maps, after), (_, expected) = (moving.scan(frames[:, 410:], x, every=90) for x in (loaded, both))
    assert_same(after, expected)
    assert maps.tof.shape == (2, 2, 12, 12)
    assert moving.log_likelihood(frames[:, 0], after).isfinite().all()
    assert not moving.coast(after, 50).tracked.any()
    restarted = moving.reset(after, torch.tensor([True, False])[:, None, None])
    assert torch.equal(restarted.pose[0], torch.eye(4, dtype=dtype)) and torch.equal(
        restarted.pose[1], after.pose[1]
    )


def test_its_memory_is_bounded_frame_by_frame_and_it_runs_on_other_devices():
    journey = Journey(side=8)
    moving, state, sizes = journey.layers()[1], None, []
    for frame in journey.frames(0, 200):
        state = moving(frame, state)
        sizes.append(sum(x.numel() for x in state))
    assert max(sizes[100:]) <= max(sizes[:100])
    frames = torch.empty(2, 40, 8, 8, device="meta")
    assert moving.to("meta").all_maps(moving.advance(frames, pose=torch.eye(4)))["tof"].is_meta


def test_bad_input_gets_a_clear_error():
    layer, moving = Journey(side=8).layers()
    counts, mirror = torch.ones(8, 8, 220), torch.diag(torch.tensor([1.0, 1, -1, 1]))
    for pose in (1.1 * torch.eye(4), mirror, torch.eye(4) * torch.nan, poses.pose_of(torch.ones(6)).T):
        with pytest.raises(ValueError, match="rigid motion"):
            moving.forward_counts(counts, pose=pose)
    with pytest.raises(ValueError, match=r"\(4, 4\).*got \(3, 3\)"):
        moving.forward_counts(counts, pose=torch.eye(3))
    with pytest.raises(ValueError, match=r"the camera is for frames of \(8, 8\)"):
        moving(torch.zeros(9, 8))
    with pytest.raises(TypeError, match="OdometryState.*got PyramidState"):
        moving.estimate(layer.forward_counts(counts))
    with pytest.raises(TypeError, match="must be a PyramidFilter"):
        OdometryFilter(O3DSP(220.0, 1.0), Camera.from_fov((8, 8), 40), TIMING)


def test_a_slow_thread_can_follow_what_a_fast_one_has_counted():
    journey = Journey(side=16)
    (layer, moving), plain, own = journey.layers(), None, None
    follower = moving.initial_state(torch.empty(16, 16))
    for step in range(8):
        frames = journey.frames(step, returns=6)
        plain, own = layer.advance(frames, plain), moving.advance(frames, own)
        follower = moving.caught_up(follower, plain, len(frames))
    torch.testing.assert_close(follower.pose, own.pose, rtol=0, atol=5e-3)
    assert own.pose[2, 3] > 0.1


@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_moves_the_same_cells_as_torch(seed):
    generator, grid = torch.Generator().manual_seed(seed), views.Grid(Camera.from_fov((7, 9), 50), 1.2, 3.0)
    pose = poses.pose_of(torch.randn(2, 6, generator=generator) * torch.tensor([0.1, 5]).repeat_interleave(3))
    distance = (1.2 * torch.arange(90.0) - 3).clamp(min=20).expand(2, -1)
    moves = (torch.arange(90) > 5).float()
    slopes = 5 * torch.randn(2, 11, 13, 2, generator=generator)
    plain, fused = (
        x(grid.widened(2), slopes, *views.turned(grid, pose), distance, moves)
        for x in (views.sources, views.fused_sources)
    )
    assert (plain != fused).sum() <= 2  # where rounding meets a tie
