"""The kinds of episode, and one of them at random."""

from collections.abc import Callable, Mapping

import numpy as np

from . import backgrounds, changes, optics, ordinary, surfaces, zones
from .draft import Kind, Rng
from .episode import Episode

# With their usual odds. Chance would draw all but the first too seldom for a network to learn them.
ODDS: dict[Callable[[Rng], Kind], float] = {
    ordinary.ordinary: 200,
    optics.handheld: 62,
    optics.steep_room: 28,
    optics.glossy_floor: 54,
    optics.ramp: 11,
    optics.driving: 15,
    surfaces.shallow_scan: 38,
    surfaces.barely_there: 6,
    surfaces.black_patch: 10,
    surfaces.retroreflector: 6,
    surfaces.near_ties: 18,
    surfaces.veil: 12,
    surfaces.close_pairs: 18,
    surfaces.rough_planes: 18,
    surfaces.untold_tail: 20,
    surfaces.untold_pile_up: 9,
    changes.dim_and_fast: 30,
    changes.few_zones: 26,
    changes.creeping: 36,
    changes.bright_zones: 13,
    changes.closing_planes: 10,
    changes.specks: 3,
    changes.departure: 9,
    changes.blackout: 6,
    changes.frames_after_a_capture: 5,
    backgrounds.open_sky: 14,
    backgrounds.blinded_sky: 12,
    backgrounds.dazzle: 5,
    backgrounds.clouds: 3,
    backgrounds.steep_decay: 3,
    backgrounds.empty_slopes: 10,
    backgrounds.thick_fog: 11,
    backgrounds.flash_or_obstacle: 10,
    backgrounds.repeated_flashes: 3,
    backgrounds.passing_sun: 12,
    zones.split_zones: 40,
    zones.odd_pulses: 30,
    zones.behind_glass: 11,
    zones.lone_pixels: 6,
}
KINDS = {kind.__name__: kind for kind in ODDS}


def random_episode(seed: tuple[int, ...], odds: Mapping[str, float] | None = None) -> Episode:
    """Of one of the `KINDS`, which are drawn with these `odds` by name, or with their usual ones."""
    rng = np.random.default_rng(seed).spawn(8)[-1]
    chances = np.array([odds.get(name, 0) for name in KINDS] if odds else list(ODDS.values()), float)
    return Episode(*list(ODDS)[rng.choice(len(ODDS), p=chances / chances.sum())](rng), seed)
