"""A furnished room, and a camera that is carried through it. Times are in pulse widths."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from .. import limits
from ..filters import checks
from ..geometry import SPEED_OF_LIGHT, Camera, Timing
from .simulator import Truth
from .worlds.builder import Builder
from .worlds.tracing import BALL, BOX, CYLINDER, Lighting
from .worlds.world import Lens, Swing, World

METRES = 0.015  # in a pulse width
_FLOOR = 1.0  # metres below the camera
_WALLS = ((0, _FLOOR, 0), (0, -1.4, 0), (1.7, 0, 0), (-1.9, 0, 0), (0, 0, 4.0), (0, 0, -1.5))
# Each thing's kind, its middle, and half of its size.
_THINGS = (
    (BOX, (-0.55, 0.27, 2.5), (0.6, 0.025, 0.4)),
    *(
        (CYLINDER, (-0.55 + x, 0.64, 2.5 + z), (0.035, 0.36, 0.035))
        for x in (-0.52, 0.52)
        for z in (-0.32, 0.32)
    ),
    (BALL, (-0.7, 0.07, 2.4), (0.18, 0.18, 0.18)),
    (CYLINDER, (-0.2, 0.08, 2.6), (0.08, 0.17, 0.08)),
    (BOX, (0.75, 0.72, 2.3), (0.28, 0.28, 0.28)),
    (CYLINDER, (0.45, -0.2, 3.1), (0.12, 1.2, 0.12)),
    (BOX, (1.45, 0.1, 3.3), (0.25, 0.9, 0.5)),
    *((BOX, (-0.9, y, 3.8), (0.7, 0.035, 0.2)) for y in (-0.9, -0.5, -0.1)),
    (BOX, (-1.2, -0.66, 3.8), (0.15, 0.13, 0.15)),
)


class Pinhole(Lens):
    def direction(self, row: np.ndarray | float, column: np.ndarray | float) -> np.ndarray:
        x, y = np.broadcast_arrays(*((k - (self.side - 1) / 2) * self.pitch for k in (column, row)))
        return np.stack([x, y, 1 + 0 * x], -1) / np.sqrt(1 + x * x + y * y)[..., None]


class Room:
    """The camera sways in all six ways, and its view moves by up to `speed` pixels a frame.

    `signal` and `ambient` are the photons a frame in a typical pixel.
    """

    period, timing = 340.0, Timing(2 * METRES / SPEED_OF_LIGHT)

    def __init__(
        self, shape: Sequence[int] = (48, 64), speed: float = 0.01, signal: float = 0.02, ambient: float = 0.1
    ) -> None:
        self.shape, self.motion = limits.image_shape(shape), checks.number("speed", speed, 0)
        self._ambient, side, rng = (
            checks.number("ambient", ambient, 0),
            max(self.shape),
            np.random.default_rng(0),
        )
        lens, self._corner = Pinhole(side, 1.1 / side, 0.0, 1), [(side - x) // 2 for x in self.shape]
        self.camera = Camera(
            *self.shape, side / 1.1, side / 1.1, *((side - 1) / 2 - x for x in self._corner[::-1])
        )
        builder = Builder(rng, lens, 0.25, 0.0, 0)
        for wall in np.array(_WALLS) / METRES:
            builder.plane(wall, wall / np.linalg.norm(wall), 200)
        for kind, middle, half in _THINGS:
            builder.add(kind, np.divide(middle, METRES), np.divide(half, METRES), np.eye(3))
        rate, still = speed * lens.pitch / 0.35, np.zeros((len(builder.rows), 3))
        self._drive = Swing(
            np.array([-0.4, 0.15, 0.9]) / METRES, rate * np.array([0.9, 1.7, 0.5]), np.zeros(3)
        )
        self._turn = Swing(np.array([0.15, 0.3, 0.05]), rate * np.array([0.7, -1.0, 1.5]), np.zeros(3))
        solids = builder.solids(), np.array(builder.centres), Swing(still, still, still)
        lighting = Lighting(4 * self.period, 200.0, 2.0, 0.5, 0.0, 0.0)
        self._world = World(lens, *solids, self._drive, self._turn, lighting, 0, rng)
        self._world.gain = checks.number("signal", signal, 0) / np.median(self._world(np.zeros(1))[0].returns)

    def pose(self, frame: int) -> np.ndarray:
        """(4, 4): the camera in that frame, in metres."""
        pose, time = np.eye(4), np.array(float(frame))
        pose[:3, :3] = Rotation.from_rotvec(-self._turn.at(time)).as_matrix()
        pose[:3, 3] = METRES * self._drive.at(time)
        return pose

    def render(self, frames: np.ndarray) -> Truth:
        rays = self._world(frames.astype(float))[0]
        (top, left), (height, width) = (self._corner, self.shape)
        tof, returns = (x[:, top : top + height, left : left + width, 0] for x in rays[:2])
        return Truth.from_light(np.where(tof < self.period, tof, np.inf), returns, self._ambient)
