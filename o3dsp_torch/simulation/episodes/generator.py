"""The kinds of episode, and one of them at random."""

from collections.abc import Callable, Mapping

import numpy as np

from . import backgrounds, changes, optics, ordinary, surfaces, zones
from .draft import Kind, Rng
from .episode import Episode

# With their usual odds. Chance would draw all but the first too seldom for a network to learn them.
ODDS: dict[Callable[[Rng], Kind], float] = {
    ordinary.ordinary: 230,
    optics.handheld: 70,
    optics.steep_room: 30,
    optics.glossy_floor: 28,
    optics.ramp: 12,
    optics.driving: 16,
    surfaces.shallow_scan: 28,
    surfaces.barely_there: 6,
    surfaces.black_patch: 5,
    surfaces.retroreflector: 6,
    surfaces.near_ties: 7,
    surfaces.veil: 7,
    surfaces.close_pairs: 8,
    surfaces.rough_planes: 10,
    surfaces.untold_tail: 5,
    surfaces.untold_pile_up: 10,
    changes.dim_and_fast: 16,
    changes.few_zones: 14,
    changes.bright_zones: 9,
    changes.closing_planes: 7,
    changes.specks: 3,
    changes.departure: 10,
    changes.blackout: 7,
    changes.frames_after_a_capture: 2,
    backgrounds.open_sky: 10,
    backgrounds.blinded_sky: 7,
    backgrounds.dazzle: 5,
    backgrounds.clouds: 3,
    backgrounds.steep_decay: 3,
    backgrounds.empty_slopes: 8,
    backgrounds.thick_fog: 11,
    backgrounds.flash_or_obstacle: 3,
    backgrounds.repeated_flashes: 2,
    backgrounds.passing_sun: 8,
    zones.split_zones: 12,
    zones.odd_pulses: 12,
    zones.behind_glass: 8,
    zones.lone_pixels: 4,
}
KINDS = {kind.__name__: kind for kind in ODDS}


def random_episode(seed: tuple[int, ...], odds: Mapping[str, float] | None = None) -> Episode:
    """Of one of the `KINDS`, which are drawn with these `odds` by name, or with their usual ones."""
    rng = np.random.default_rng(seed).spawn(8)[-1]
    chances = np.array([odds.get(name, 0) for name in KINDS] if odds else list(ODDS.values()), float)
    return Episode(*list(ODDS)[rng.choice(len(ODDS), p=chances / chances.sum())](rng), seed)
