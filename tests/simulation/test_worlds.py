"""The ray tracer, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from o3dsp_torch import Pulse
from o3dsp_torch.data.labels import Labels, labels_of
from o3dsp_torch.simulation.episodes.draft import Draft
from o3dsp_torch.simulation.episodes.episode import Episode
from o3dsp_torch.simulation.rays import Rays
from o3dsp_torch.simulation.worlds.builder import Builder
from o3dsp_torch.simulation.worlds.tracing import BALL, BOX, CYLINDER, Lighting
from o3dsp_torch.simulation.worlds.world import Lens, Swing, World

X, Y, Z = np.eye(3)


def world_of(build, lens, drive=(0, 0, 0), turn=(0, 0, 0)):
    builder = Builder(np.random.default_rng(0), lens, 0.0, 0.0, 0)
    build(builder)
    still = Swing(*np.zeros((3, len(builder.rows), 3)))
    steady = [Swing(np.full(3, 1e4), np.array(speed) / 1e4, np.zeros(3)) for speed in (drive, turn)]
    lighting = Lighting(1000.0, 100.0, 2.0, 1.0, 0.0, lens.pitch * lens.footprint / lens.rays)
    return World(lens, builder.solids(), np.array(builder.centres), still, *steady, lighting, 0, builder.rng)


def directions(lens):
    return lens.direction(*np.indices((lens.side, lens.side)))


def test_a_wall_returns_by_range_squared_and_slant_as_the_camera_drives_and_turns():
    lens = Lens(9, 0.1, 0.0, 1)
    world = world_of(lambda x: x.plane(100 * Z, Z, 100), lens, (0, 0, 2), (0, 0.02, 0))
    rays, _ = world(np.array([0.0, 10.0]))
    for step, (distance, angle) in enumerate([(100, 0), (80, 0.2)]):
        cosine = directions(lens) @ (math.cos(angle) * Z + math.sin(angle) * X)
        np.testing.assert_allclose(rays.tof[step, ..., 0], distance / cosine, rtol=1e-4)
        np.testing.assert_allclose(rays.returns[step, ..., 0], cosine**3 * (100 / distance) ** 2, rtol=1e-3)


@pytest.mark.parametrize("kind", [BOX, BALL, CYLINDER])
def test_rays_end_on_the_near_side_of_a_solid(kind):
    lens, half, centre = Lens(15, 0.03, 0.0, 1), np.array([12.0, 8.0, 10.0]), 100 * Z
    axes = stats.special_ortho_group.rvs(3, random_state=kind)
    rays, _ = world_of(lambda x: x.add(kind, centre, half, axes), lens)(np.zeros(1))
    steps = np.arange(70, 130, 0.02)
    x, y, z = np.moveaxis(
        abs((directions(lens)[:, :, None] * steps[:, None] - centre) @ axes.T / half), -1, 0
    )
    size = {
        BOX: np.maximum(np.maximum(x, z), y),
        BALL: x * x + y * y + z * z,
        CYLINDER: np.maximum(x * x + z * z, y),
    }
    inside = size[kind] < 1
    assert 20 < inside.any(-1).sum() < 200
    marched = np.where(inside.any(-1), steps[inside.argmax(-1)], np.inf)
    np.testing.assert_allclose(rays.tof[0, ..., 0], marched, atol=0.03)


def glossy_corner(builder):
    builder.plane(20 * Y, Y, 100, gloss=2.0)
    builder.plane(150 * Z, Z, 100)


def test_a_reflection_comes_later_than_the_floor_and_is_no_surface():
    lens = Lens(16, 0.05, 1.0, 3)
    world, down = world_of(glossy_corner, lens), directions(lens)[13:]
    rays, _ = world(np.zeros(1))
    direct, bounce = (x[0, 13:] for x in np.split(rays.tof, 2, -1))
    assert (bounce > direct).all()
    mirrored = down * (150 / down[..., 2:])  # the wall's image under the floor
    lit = np.linalg.norm(mirrored * [1, -1, 1] + 40 * Y, axis=-1)
    np.testing.assert_allclose(bounce.mean(-1), (np.linalg.norm(mirrored, axis=-1) + lit) / 2, atol=2)

    labels = Labels(*labels_of(Episode(Draft(16, 300.0, 0.1, 0.1, 16), world, (0,)), 1))
    floor = 20 / down[..., 1]
    np.testing.assert_allclose(labels.tof[14:], floor[1:], atol=0.7)
    np.testing.assert_allclose(2 * labels.extent[14:], 0.05 * floor[1:] ** 2 / 20, rtol=0.35)
    assert np.isinf(labels.other[14:]).all()


def test_a_rays_histogram_and_its_photons_are_a_box_blurred_by_the_pulse():
    fields = np.array([[30.0, 60.0, np.inf], [0.3, 0.1, 0.0], [12.0, 0.0, 0.0], [0, 1, -1]])
    rays, counts, edges = Rays(*fields.reshape(4, 1, 1, 1, 3)), np.zeros((1, 100)), np.arange(101)
    rays.add_to(counts, 100.0, Pulse.gaussian(1.5))
    box = stats.norm.cdf(edges, np.linspace(24, 36, 2001)[:, None], 1.5).mean(0)
    np.testing.assert_allclose(
        counts[0], np.diff(0.3 * box + 0.1 * stats.norm.cdf(edges, 60, 1.5)), atol=4e-4
    )
    drawn = rays.drawn(np.zeros(4000, int), np.random.default_rng(0))
    assert (drawn == 60).mean() == pytest.approx(0.25, abs=0.02)
    assert stats.kstest(drawn[drawn != 60], stats.uniform(24, 12).cdf).pvalue > 0.01
