"""A pinhole camera that travels through a ray-traced room, with its true poses."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from o3dsp_torch import Camera, OdometryFilter, Pulse, PyramidFilter, Timing
from o3dsp_torch.simulation.room import Pinhole
from o3dsp_torch.simulation.worlds.builder import Builder
from o3dsp_torch.simulation.worlds.tracing import BALL, BOX, Lighting
from o3dsp_torch.simulation.worlds.world import Swing, World

PERIOD, METRES = 220.0, 0.02  # pulse widths, and the length of one
TIMING = Timing(2 * METRES / 299_792_458)
X, Y, Z = np.eye(3)


def steady(velocity):
    return Swing(
        np.full(np.shape(velocity), 1e5), np.asarray(velocity, float) / 1e5, np.zeros(np.shape(velocity))
    )


@dataclass
class Journey:
    """Speeds are pulse widths and radians a step. A `walker` is a large box with a velocity of its own."""

    scene: str = "room"
    side: int = 24
    drive: tuple = (0.4, 0.0, 1.0)
    turn: tuple = (0.002, 0.012, 0.003)
    walker: tuple | None = None
    seed: int = 0

    def __post_init__(self):
        self.rng, lens = np.random.default_rng(self.seed), Pinhole(self.side, 0.9 / self.side, 1.0, 3)
        self.camera = Camera(self.side, self.side, *[1 / lens.pitch] * 2, *[(self.side - 1) / 2] * 2)
        builder = Builder(self.rng, lens, 0.3, 0.0, 4)
        sides = [(40 * Y, Y), (-50 * Y, Y), (70 * X, X), (-60 * X, X)]
        planes = {
            "wall": [(120 * Z, Z)],
            "corridor": [(x / 2, n) for x, n in sides],
            "room": [*sides, (170 * Z, Z)],
        }
        for point, normal in planes[self.scene]:
            builder.plane(point, normal, 100)
        for k in range(9 * (self.scene == "room")):
            place = self.rng.uniform([-55, -25, 85], [55, 35, 150])
            builder.add((BOX, BALL)[k % 2], place, self.rng.uniform(6, 16, 3), builder.turned())
        velocities = np.zeros((len(builder.rows) + bool(self.walker), 3))
        if self.walker:
            builder.add(BOX, 75 * Z - 10 * np.array(self.walker), (20, 30, 8), builder.turned())
            velocities[-1] = self.walker
        swings = steady(velocities), steady(self.drive), steady(self.turn)
        lighting = Lighting(1000.0, 100.0, 2.0, 1.0, 0.0, lens.pitch / 3)
        self.world = World(lens, builder.solids(), np.array(builder.centres), *swings, lighting, 0, self.rng)
        self.world.gain = 1 / np.median(self.rays(0).returns.sum(-1))

    def layers(self, **keywords):
        layer = PyramidFilter(PERIOD, 1.0, **keywords)
        return layer, OdometryFilter(layer, self.camera, TIMING)

    def rays(self, time):
        return self.world(np.array([float(time)]))[0]

    def pose(self, time):
        pose = np.eye(4)
        pose[:3, :3] = Rotation.from_rotvec(-time * np.array(self.turn)).as_matrix()
        pose[:3, 3] = time * METRES * np.array(self.drive)
        return torch.from_numpy(pose).float()

    def capture(self, time, returns=1.5, ambient=8.0):
        rates = np.zeros((self.side**2, 220))
        self.rays(time).add_to(rates, PERIOD, Pulse.gaussian(1.0))
        return torch.from_numpy(
            self.rng.poisson(returns * rates + ambient / 220).reshape(self.side, self.side, -1)
        ).float()

    def frames(self, time, count=100, returns=1.5, ambient=8.0):
        """The same light as one capture."""
        rays, shape = self.rays(time), (count, self.side, self.side)
        draw, share = count * self.rng.random(shape), returns * rays.returns.sum(-1)
        times = np.where(draw < share + ambient, PERIOD * self.rng.random(shape), np.nan)
        rows = np.nonzero((draw < share).reshape(count, -1))[1]
        times[draw < share] = rays.drawn(rows, self.rng) + self.rng.standard_normal(len(rows))
        return torch.from_numpy(times).float()

    def errors(self, maps, time):
        """The shares of the surfaces that are gross errors, and that are sure ones."""
        tof = self.rays(time).tof[0]
        wrong = ~(abs(tof - maps["tof"].numpy()[..., None]) < 3).any(-1) | (maps["presence"].numpy() < 0.5)
        sure = (maps["presence"].numpy() > 0.5) & (maps["std"].numpy() < 1)
        return np.array([x[(tof < PERIOD).all(-1)].mean() for x in (wrong, wrong & sure)])

    def drift(self, state, time):
        """The twist from the state's pose to the true one, in radians and metres."""
        off = (state.pose.inverse() @ self.pose(time)).numpy()
        return np.concatenate([Rotation.from_matrix(off[:3, :3]).as_rotvec(), off[:3, 3]])
