"""Range walk: of a bright return, the detector times only the first photon. Equations as in `model`."""

from ..pyramid.walk import walk as walk
from .elementwise import Value, log2, maximum, minimum, power_of_half, sqrt, where
from .model import LN2
from .state import Pixel


def fired_per_pulse(pixel: Pixel, pulses: float) -> Value:
    """The chance that a pulse gives a photon. A frame holds one at most, and a histogram one a pulse."""
    rate = pixel.photons / (pixel.exposure + 1e-6)
    missed = maximum(pixel.exposure - pixel.photons, 0.0) + 0.5
    in_frames = 1.0 - power_of_half(log2(1.0 + pixel.photons / missed) * (1 / pulses))
    return where(rate > 1.01, minimum(rate * (1 / pulses), 0.9999), in_frames)


def returns_per_pulse(fired: Value, share: Value, earlier: Value) -> Value:
    """Coates's estimate, from a surface's `share` of the photons and the share that came `earlier`."""
    waiting = 1.0 - fired * earlier
    return LN2 * log2(waiting / maximum(waiting - fired * share, 1.0 - fired))


def walk_doubt(photons: Value, pixel: Pixel, pulses: float) -> Value:
    """The standard deviation of `walk`. Only the pulses that gave no photon tell how bright a target is."""
    odds = power_of_half(-minimum(photons, 20.0) * (1 / LN2)) - 1.0
    return minimum(0.28 / (1.0 + 0.15 * photons) * sqrt(odds / (pixel.exposure * pulses + 1.0) + 1e-12), 0.5)
