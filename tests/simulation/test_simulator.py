import av
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import stats

from o3dsp_torch import InputError, Pulse
from o3dsp_torch.simulation.image_scenes import ImageScene
from o3dsp_torch.simulation.random_scenes import RandomScenes
from o3dsp_torch.simulation.scenes import Head, MovingRectangles, RandomWalk
from o3dsp_torch.simulation.simulator import Simulation, Truth

from helpers import PERIOD, STD, assert_same, photons


def test_photons_follow_the_observation_model():
    pulse = Pulse(torch.tensor([0.7, 0.3]), torch.tensor([0.0, 60.0]), torch.tensor([10.0, 25.0]))
    times = photons(np.full((20, 20), 800), 200, detect=0.3, signal=0.6, pulse=pulse).numpy().ravel()
    seen = times[~np.isnan(times)]
    assert stats.binomtest(len(seen), len(times), 0.3).pvalue > 1e-3

    def cdf(t):
        return 0.6 * (0.7 * stats.norm.cdf(t, 800, 10) + 0.3 * stats.norm.cdf(t, 860, 25)) + 0.4 * t / PERIOD

    assert stats.kstest(seen, cdf).pvalue > 1e-3


def test_each_pixel_gets_its_own_pulse():
    offsets = torch.tensor([[0.0, 100, 200], [300, 400, 500]])
    frames = photons(np.full((2, 3), 800), 300, detect=1, signal=1, pulse=Pulse.gaussian(2.0, offsets))
    torch.testing.assert_close(frames.mean(0), 800 + offsets, atol=0.5, rtol=0)


def test_light_gives_the_papers_probabilities():
    truth = Truth.from_light([500.0, np.inf], 0.003, 0.001, pulses=100)
    np.testing.assert_allclose(truth.detect_prob, 1 - np.exp([-0.4, -0.1]), rtol=1e-6)
    np.testing.assert_allclose(truth.signal_prob, [0.75, 0], rtol=1e-6)
    with pytest.raises(ValueError, match="detect_prob must lie in"):
        photons([[1.0]], 1, detect=1.5)


@pytest.mark.parametrize(
    "scene", [MovingRectangles((20, 30)), Head((13, 9)), RandomWalk(), RandomScenes()(3)]
)
def test_a_seed_gives_the_same_frames_in_any_chunks(scene):
    def frames(seed, size):
        return torch.cat(
            list(Simulation(scene, Pulse.gaussian(1.0), 50, seed, bin_width=2.0, dither=True).chunks(size))
        )

    assert_same([frames(1, 7)], [frames(1, 50)])
    assert not frames(1, 50).nan_to_num().equal(frames(2, 50).nan_to_num())


def test_the_rectangles_play_the_papers_story():
    tof = MovingRectangles().render(np.array([100, 400, 600, 900, 1601, 1900])).tof
    assert [bool((image == 1350).any()) for image in tof] == [True, False, True, False, False, False]
    assert [bool((image == 1150).any()) for image in tof] == [False] * 5 + [True]


def test_the_random_walk_has_the_variance_asked_for():
    assert np.diff(RandomWalk(walk_variance=9.0).render(np.arange(200)).tof, axis=0).var() == pytest.approx(
        9, rel=0.05
    )


def test_random_scenes_are_valid_and_span_the_promised_conditions():
    scenes = [RandomScenes((16, 16))(seed) for seed in range(300)]
    truths = [scene.render(np.arange(0, 400, 57)) for scene in scenes]
    for scene, truth in zip(scenes, truths, strict=True):
        assert ((truth.tof > 0) & (truth.tof < scene.period) | np.isposinf(truth.tof)).all()
        assert all(0 <= field.min() <= field.max() <= 1 for field in truth[1:])
    detect, signal = (np.array([np.median(truth[k]) for truth in truths]) for k in (1, 2))
    periods, motions = np.array([(scene.period, scene.motion) for scene in scenes]).T
    assert detect.min() < 0.015 < 0.8 < detect.max()
    assert signal[signal > 0].min() < 0.04 < 0.9 < signal.max()
    assert periods.min() < 60 < 1700 < periods.max()
    assert motions.min() == 0 < 0.7 < motions.max()
    assert any(np.isinf(truth.tof).any() for truth in truths)
    assert any((truth.detect_prob == 0).any() for truth in truths)


def test_a_scene_from_pictures(tmp_path):
    depth = np.arange(48, dtype=np.uint16).reshape(6, 8) * 1000
    Image.fromarray(depth).save(tmp_path / "depth.png")
    Image.fromarray(np.where(depth < 24_000, 50, 150).astype(np.uint8)).save(tmp_path / "grey.png")
    truth = ImageScene(tmp_path / "depth.png", tmp_path / "grey.png", depth_scale=0.05).render(np.arange(2))
    np.testing.assert_allclose(truth.tof[0], np.where(depth, depth * 0.05, np.inf))
    odds = truth.signal_prob[0] / (1 - truth.signal_prob[0])
    assert odds[-1, 0] / odds[1, 0] == pytest.approx(3, rel=1e-4)
    with pytest.raises(InputError, match="lower depth_scale"):
        ImageScene(tmp_path / "depth.png", depth_scale=1.0)


def test_a_scene_from_a_video_or_a_folder(tmp_path):
    (tmp_path / "frames").mkdir()
    with av.open(str(tmp_path / "depth.mkv"), "w") as video:
        stream = video.add_stream("ffv1", rate=10, width=8, height=6, pix_fmt="gray16le")
        for k in range(1, 12):
            depth = np.full((6, 8), 100 * k, np.uint16)
            Image.fromarray(depth).save(tmp_path / "frames" / f"{k}.png")
            video.mux(stream.encode(av.VideoFrame.from_ndarray(depth, format="gray16le")))
        video.mux(stream.encode())
    for source in ("depth.mkv", "frames"):
        tof = (
            ImageScene(tmp_path / source, depth_scale=1.0, frames_per_image=10)
            .render(np.array([0, 9, 10, 105]))
            .tof
        )
        assert tof[:, 0, 0].tolist() == [100, 100, 200, 1100]


def test_returns_beyond_the_period_are_not_seen():
    assert np.nanmax(photons([[PERIOD - STD / 2]], 500, detect=1, signal=1).numpy()) < PERIOD
