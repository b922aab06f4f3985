"""Bright, still parts of a large image, which the counts answer without the networks."""

import pytest
import torch

from o3dsp_torch import PyramidFilter, load_filter
from o3dsp_torch.filters.pyramid import settling

SIDE, PERIOD, WALL = 48, 100.0, 70.0
ROW, COLUMN = torch.meshgrid(*[torch.arange(float(SIDE))] * 2, indexing="ij")
PATCH = (abs(ROW - 20) < 5) & (abs(COLUMN - 27) < 5)


def frames(count, *surfaces):
    """Each surface is its time of flight, and its returns a frame."""
    draws, shape = torch.Generator().manual_seed(count), (count, SIDE, SIDE)
    times = PERIOD * torch.rand(shape, generator=draws) / 0.1
    for tof, rate in surfaces:
        returns = tof + torch.randn(shape, generator=draws)
        times = torch.where(torch.rand(shape, generator=draws) < rate, returns, times)
    return times


def both(state):
    return (PyramidFilter(PERIOD, 1.0, settle=settle).all_maps(state) for settle in (True, False))


def is_settled(maps):
    return maps["velocity"] == 0


@pytest.fixture(scope="module")
def wall():
    return PyramidFilter(PERIOD, 1.0).advance(frames(2000, (WALL, 0.2)))


@pytest.mark.parametrize(
    ("truth", "error"),
    [
        (20 + 0.7 * ROW + 0.3 * COLUMN, 0.02),
        (40 + 30 * ((ROW // 6 + COLUMN // 6) % 2), 0.03),
        (WALL + 0.3 * torch.randn(SIDE, SIDE, generator=torch.Generator().manual_seed(0)), 0.08),
    ],
    ids=["a plane", "steps", "rough"],
)
def test_the_answer_is_right_and_its_std_covers_it(truth, error):
    layer = PyramidFilter(PERIOD, 1.0)
    maps = layer.all_maps(layer.advance(frames(2000, (truth, 0.2))))
    assert is_settled(maps).float().mean() > 0.85
    assert (maps["tof"] - truth).square().mean().sqrt() < error  # one pixel's 400 returns give 0.05 at best
    assert ((maps["tof"] - truth).abs() < 2 * maps["std"]).float().mean() > 0.93
    assert maps["presence"].min() > 0.9 and maps["std"].max() < 1 and (maps["clear_tof"] < truth).all()
    assert maps["signal_prob"].mean() == pytest.approx(0.2 / 0.28, rel=0.02)
    assert (maps["reflectivity"] + maps["ambient"]).mean() == pytest.approx(0.3285, rel=0.02)  # -log(0.72)


@pytest.mark.parametrize(
    ("where", "tof", "count"),
    [(PATCH, 30.0, 8), (COLUMN == 11, 30.0, 12), (ROW == 11, 30.0, 12), (PATCH, WALL - 4, 24)],
    ids=["a box", "a pole", "a bar", "just ahead"],
)
def test_what_has_just_come_is_left_to_the_networks(wall, where, tof, count):
    state = PyramidFilter(PERIOD, 1.0).advance(frames(count, (WALL, 0.2 * ~where), (tof, 0.2 * where)), wall)
    maps, whole = both(state)
    assert is_settled(maps)[where].float().mean() < 0.2 and is_settled(maps).float().mean() > 0.7
    ours, theirs = ((x["clear_tof"] < WALL - 3)[where].float().mean() for x in (maps, whole))
    assert ours > theirs - 0.15


@pytest.mark.parametrize("where", [ROW >= 0, COLUMN == 11], ids=["a mesh", "a cable"])
def test_a_faint_thing_ahead_is_left_to_the_networks(where):
    layer = PyramidFilter(PERIOD, 1.0)
    maps = layer.all_maps(layer.advance(frames(2000, (WALL, 0.2), (30.0, 0.008 * where))))
    assert is_settled(maps)[where].float().mean() < 0.1


def test_a_slow_approach_keeps_its_velocity():
    tof, layer = WALL - torch.arange(2000.0).view(-1, 1, 1) / 4000, PyramidFilter(PERIOD, 1.0)
    maps = layer.all_maps(layer.advance(frames(2000, (tof, 0.2))))
    assert maps["velocity"].mean() == pytest.approx(-1 / 4000, rel=0.3)


def test_the_kernels_skip_what_torch_only_masks_and_images_stay_apart():
    times = frames(1000, (WALL, 0.3 * ~PATCH))
    times[:, 5::9, 3::7] = torch.nan
    fused, plain = (PyramidFilter(PERIOD, 1.0, backend=backend) for backend in ("fused", "torch"))
    batch = fused.all_maps(fused.advance(torch.stack([times.mT / 2, times])))
    maps = plain.all_maps(plain.advance(times))
    assert 0.3 < is_settled(maps).float().mean() < 0.9 and maps["absence"][PATCH].mean() > 0.5
    torch.testing.assert_close({name: x[1] for name, x in batch.items()}, maps, rtol=5e-3, atol=5e-3)


def test_weights_that_learn_or_are_ones_own_keep_every_pixel(wall):
    assert is_settled(PyramidFilter(PERIOD, 1.0).all_maps(wall)).any()
    for layer in (PyramidFilter(PERIOD, 1.0).requires_grad_(), PyramidFilter(PERIOD, 1.0, weights=None)):
        assert not is_settled(layer.all_maps(wall)).any()


class Hasty(PyramidFilter):
    def read(self, state, sensor):
        found = super().read(state, sensor)
        return found._replace(reading=found.reading._replace(velocity=found.reading.velocity + 1))


@pytest.mark.parametrize(
    "edit",
    [
        lambda readout: readout.smoother.register_forward_hook(lambda *_: None),
        lambda readout: readout.refiner.judge.__setitem__(1, torch.nn.Tanh()),
        lambda readout: readout.second.verdict.weight.mul_(1.01),
    ],
    ids=["a hook", "a swapped layer", "other weights"],
)
def test_a_changed_network_keeps_every_pixel_unless_one_asks(wall, edit):
    for settle in (None, True):
        layer = PyramidFilter(PERIOD, 1.0, settle=settle)
        edit(layer.readout)
        assert is_settled(layer.all_maps(wall)).any() == bool(settle)


def test_a_subclass_reads_every_pixel_and_a_stored_copy_still_settles(wall, tmp_path):
    assert Hasty(PERIOD, 1.0).all_maps(wall)["velocity"].min() > 0.9
    torch.save(PyramidFilter(PERIOD, 1.0).double(), tmp_path / "layer.pt")
    assert is_settled(load_filter(tmp_path / "layer.pt").float().all_maps(wall)).any()


def test_every_pixel_has_its_features(wall):
    ours, theirs = (PyramidFilter(PERIOD, 1.0, settle=settle).features(wall) for settle in (True, False))
    torch.testing.assert_close(ours, theirs)


def test_a_settled_range_follows_its_photons_and_is_traced_whole(monkeypatch):
    monkeypatch.setattr(settling, "_FEWEST_PIXELS", 1)
    layer = PyramidFilter(PERIOD, 1.0, backend="torch")
    times = frames(1000, (WALL, 0.3))[:, :6, :6].clone().requires_grad_()
    maps = layer.all_maps(state := layer.advance(times))
    maps["tof"].mean().backward()
    assert is_settled(maps).all() and times.grad.sum() == pytest.approx(1, abs=0.1)
    with torch.no_grad():
        traced = torch.compile(layer.all_maps, fullgraph=True, backend="eager")(state.detach())
    torch.testing.assert_close(traced, maps, rtol=1e-4, atol=1e-4)
