"""Random worlds: shelves of things before a wall, rooms and streets."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..painter import log_uniform
from .builder import MARGIN, Builder
from .tracing import BALL, BOX, Lighting
from .world import Lens, Swing, World

Rng = np.random.Generator
_WIDEST_SENSOR, _WIDEST_MOSAIC = 1.3, 2.6  # radians
_WIDE = 0.3  # radians of view from which a camera sees a room's floor and sides


class Setting(NamedTuple):
    """What a world must suit. What is None is drawn."""

    side: int  # pixels, which sensors of `array_side` share between them
    array_side: int
    period: float
    returns: float  # photons a frame in a typical pixel
    speed: float  # pixels a frame
    approach: float  # pulse widths a frame
    now: int  # the frame of the last look
    evidence: float  # returns that a typical pixel gets while its range stays the same
    grain: float | None = None  # a pixel's width at the far wall, in pulse widths: its slope at 45 degrees
    footprint: float | None = None  # as in `Lens`
    gloss: float | None = None  # of the floor
    depth: float | None = None  # from the nearest thing to the far wall
    outdoors: bool | None = None
    reflector: bool = False  # adds a small sign that is far brighter than the rest

    @property
    def detail(self) -> float:
        """From 0 to 1. A scene that no filter could make out teaches nothing, so faint ones are plainer."""
        return min(1.0, self.evidence / 3) ** 0.7


def _lens(rng: Rng, setting: Setting, far: float) -> Lens:
    grain, zones = setting.grain, setting.array_side <= 8
    if grain is None:
        steep = rng.random() < (0.6 if zones else 0.33) * setting.detail**2
        grain = log_uniform(rng, 1.3, 12) if steep else log_uniform(rng, 0.06, 0.5 + 1.3 * setting.detail)
    pitch = min(grain / far, _WIDEST_SENSOR / setting.array_side, _WIDEST_MOSAIC / setting.side)
    footprint = setting.footprint
    if footprint is None:
        has_area = rng.random() < (0.75 if grain > 1.3 else 0.3)
        footprint = has_area * (1.0 if rng.random() < 0.6 else rng.uniform(0.4, 1.5))
    return Lens(setting.side, pitch, footprint, 1 if not footprint else 4 if zones else 3)


def _backdrop(builder: Builder, near: float, far: float, detail: float, gloss: float) -> None:
    """A wall seen from afar, and perhaps a floor or a side wall at a grazing angle."""
    rng, grain = builder.rng, far * builder.lens.pitch
    builder.slope(builder.somewhere(far, 0), *(0.25 * grain * rng.laplace(size=2) * (rng.random(2) < 0.7)))
    for _ in range(rng.binomial(2, 0.28 * detail) + (gloss > 0)):
        steepness = min(log_uniform(rng, 0.3, 9), (far - 0.7 * near) / 14)
        heading = rng.integers(4) * math.pi / 2 if rng.random() < 0.6 else rng.uniform(0, 2 * math.pi)
        builder.slope(
            builder.somewhere(far, 0), steepness * math.cos(heading), steepness * math.sin(heading), gloss
        )


def _room(builder: Builder, far: float, gloss: float) -> None:
    """Walls, a floor and a ceiling around the camera, which looks somewhat aside and down."""
    rng, half_view = builder.rng, builder.lens.side * builder.lens.pitch / 2
    corridor = rng.random() < 0.3
    angles = (
        rng.normal(0, 0.2 if corridor else 0.5),
        rng.normal(0.15, 0.22),
        rng.normal(0, rng.choice([0.03, 0.4])),
    )
    builder.upright = axes = Rotation.from_euler("yxz", angles).as_matrix().T
    back, widest = far * math.cos(min(half_view, 0.6)), 0.5 if corridor else 0.9
    for normal, least, most in ((-axes[0], 0.17, widest), (axes[0], 0.17, widest), (-axes[1], 0.3, 0.8)):
        shine = gloss * (rng.random() < 0.3)
        builder.plane(back * log_uniform(rng, least, most) * normal, normal, 0.7 * far, shine)
    builder.plane(back * log_uniform(rng, 0.14, 0.6) * axes[1], axes[1], 0.7 * far, gloss)
    for normal in (axes[2], -axes[2]):
        builder.plane(back * normal, normal, far)


def _street(builder: Builder, near: float, far: float, gloss: float) -> None:
    rng, lens = builder.rng, builder.lens
    horizon = lens.side * rng.uniform(0.25, 0.95)
    if rng.random() < 0.9:
        rows = max(lens.side - horizon, 6) * rng.uniform(0.9, 1.6)
        # A level road draws near ever more slowly, and a slope that is seen from afar does so evenly.
        steepness = (far - near) / rows * (far / near) ** (0.5 * (lens.side * lens.pitch > _WIDE))
        steepness = min(steepness, log_uniform(rng, 3, 25))
        builder.slope(
            far * lens.direction(horizon, lens.side / 2), -steepness, steepness * rng.normal(0, 0.05), gloss
        )
    for low, high, most in ((3, 25, 5), (0.8, 3, 6)):
        for _ in range(rng.integers(most)):
            top = lens.direction(
                rng.uniform(-4, horizon), rng.uniform(-builder.margin, lens.side + builder.margin)
            )
            builder.post(rng.uniform(near, far) * top, log_uniform(rng, low, high))
    for _ in range(int(log_uniform(rng, 0.5, 12))):
        builder.thing(builder.somewhere(rng.uniform(near, far)), 9)


def _furnish(builder: Builder, near: float, far: float, detail: float) -> None:
    rng, lens = builder.rng, builder.lens
    area, largest = (lens.side + 2 * builder.margin) ** 2 / 60**2, log_uniform(rng, 12 - 7 * detail, 25)
    is_wide = lens.side * lens.pitch > _WIDE
    for _ in range(int(log_uniform(rng, 3, 110 * detail + 5) * area) + rng.integers(2)):
        place = builder.somewhere(rng.uniform(near, far))
        builder.thing(builder.before_the_walls(place) if is_wide else place, largest)
    if builder.contrast and not is_wide and rng.random() < 0.4:  # books on a shelf, a pulse width or two deep
        for _ in range(int(log_uniform(rng, 10, 90) * area)):
            long = far * lens.pitch * log_uniform(rng, 1, 14)
            half = long, max(long * log_uniform(rng, 0.1, 1), far * lens.pitch / 2), 0.1
            builder.add(BOX, builder.somewhere(far - abs(rng.normal(0, 2))), half, builder.upright)


def _heading(rng: Rng) -> np.ndarray:
    """Across and down."""
    angle = rng.uniform(0, 2 * math.pi) if rng.random() < 0.6 else rng.integers(2) * math.pi
    return np.array([math.cos(angle), math.sin(angle)])


def _camera(
    rng: Rng, setting: Setting, lens: Lens, speed: float, middle: float, room: float
) -> tuple[Swing, Swing]:
    """It drives and turns at once, in all six ways. The view moves by `speed` pixels a frame."""
    turning, pixel = rng.choice([1, rng.random(), 0], p=[0.5, 0.4, 0.1]), middle * lens.pitch
    forward = setting.approach * rng.choice([1, -1, 0], p=[0.5, 0.3, 0.2])
    sideways = min(MARGIN * pixel / 2, room)
    drive = Swing.drawn(
        rng,
        np.append((1 - turning) * speed * pixel * _heading(rng), forward),
        np.array([sideways, sideways, room]),
    )
    roll = rng.normal(0, speed / lens.side) * (rng.random() < 0.4)
    swivel = min(MARGIN * lens.pitch, 0.7)
    turn = Swing.drawn(
        rng,
        np.append(turning * speed * lens.pitch * _heading(rng)[::-1], roll),
        np.array([swivel, swivel, 0.4]),
    )
    return drive, turn


def random_world(rng: Rng, setting: Setting) -> World:
    period, detail = setting.period, setting.detail
    outdoors = rng.random() < 0.34 * detail**2.3 if setting.outdoors is None else setting.outdoors
    far = period * (rng.uniform(0.6, 0.95) if outdoors or rng.random() < 0.6 else rng.uniform(0.15, 0.6))
    lens = _lens(rng, setting, far)
    is_wide = lens.side * lens.pitch > _WIDE and setting.depth is None
    shallow = not is_wide and rng.random() < 0.3
    near = far * (1 - log_uniform(rng, 0.03, 0.4) if shallow else rng.uniform(0.25 if is_wide else 0.08, 0.6))
    near = max(near if setting.depth is None else far - setting.depth, min(2.0, far / 2))
    gloss = setting.gloss
    if gloss is None:
        gloss = log_uniform(rng, 0.1, 1.5) * (is_wide and rng.random() < 0.2 * detail)

    panning = rng.random() < (0.85 if is_wide else 0.6)
    contrast = rng.uniform(0.15, 1.05) * (rng.random() > 0.12)
    bumpiness = log_uniform(rng, 0.03, 0.25 if is_wide else 0.6) * (rng.random() < 0.45)
    builder = Builder(rng, lens, contrast, bumpiness, MARGIN * 0.7 if setting.speed and panning else 3)
    if outdoors:
        _street(builder, near, far, gloss)
    else:
        _room(builder, far, gloss) if is_wide else _backdrop(builder, near, far, detail, gloss)
        if rng.random() > 0.08:
            _furnish(builder, near, far, detail)
    for _ in range(rng.integers(1, 3) * (rng.random() < (0.5 if outdoors else 0.1))):
        builder.wire(rng.uniform(near, far))

    # What moves by itself.
    room, swings = min(0.4 * near, max(period - far, 0.08 * period), 60), []
    swings += [Swing(np.zeros(3), np.zeros(3), np.zeros(3))] * len(builder.rows)
    for _ in range(rng.integers(0 if panning or not setting.speed else 1, 3)):
        tof = rng.uniform(near if is_wide else 0.6 * near, (near + far) / 2)
        sideways = setting.speed * rng.uniform(0.6, 1.3) * tof * lens.pitch * _heading(rng)
        velocity = np.append(sideways, setting.approach * rng.uniform(0.5, 1.5) * rng.integers(-1, 2))
        swing = Swing.drawn(rng, velocity, np.array([MARGIN * tof * lens.pitch] * 2 + [0.6 * room]))
        albedo = log_uniform(rng, 0.3, 3) if rng.random() < 0.9 else log_uniform(rng, 3, 30)
        for _ in range(rng.integers(1, 4)):
            builder.thing(builder.somewhere(tof * rng.uniform(0.9, 1.1), 0), 12, albedo * (tof / far))
        swings += [swing] * (len(builder.rows) - len(swings))
    if setting.reflector or not builder.rows:
        tof = rng.uniform(0.6 * near, near)
        albedo = log_uniform(rng, 30, 1000) * (tof / far) if setting.reflector else 1.0
        builder.add(
            BALL, builder.somewhere(tof, 0), tof * lens.pitch * rng.uniform(0.8, 2.5, 3), np.eye(3), albedo
        )
        swings.append(Swing(np.zeros(3), np.zeros(3), np.zeros(3)))

    physical = is_wide or rng.random() < 0.55
    lighting = Lighting(
        reach=1.05 * far if outdoors and not is_wide else 4 * period,
        usual=far,
        falloff=2.0 if physical else rng.uniform(0, 1.5) * rng.integers(2),
        shading=1.0 if is_wide and rng.random() < 0.8 else rng.uniform(0, 0.8) * (contrast > 0),
        scatter=log_uniform(rng, 0.1, 0.7)
        * (is_wide and lens.rays > 1 and not outdoors and rng.random() < 0.4),
        width=lens.pitch * lens.footprint / lens.rays,
    )
    camera = _camera(
        rng, setting, lens, setting.speed * panning * rng.uniform(0.25, 1.2), (near + far) / 2, room
    )
    moves = Swing(*map(np.array, zip(*swings, strict=True)))
    world = World(
        lens, builder.solids(), np.array(builder.centres), moves, *camera, lighting, setting.now, rng
    )
    rays, _ = world(np.array([setting.now]))
    direct = (rays.returns * (rays.solid >= 0) * (rays.tof < period)).sum(-1)
    world.gain = setting.returns / (np.median(direct[direct > 0]) if direct.any() else 1.0)
    return world
