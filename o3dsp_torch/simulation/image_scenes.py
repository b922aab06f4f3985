"""Scenes from a user's own depth and intensity images or videos."""

from pathlib import Path

import numpy as np

from ..errors import InputError
from ..filters import checks
from ..recordings.images import each_image
from .layered import Layer, Sway
from .simulator import Truth


def read_images(path: str | Path) -> np.ndarray:
    """(images, H, W) grey values from a picture, a folder of pictures, a video or an array file."""
    images = list(each_image(path))
    shapes = {image.shape for image in images}
    if len(shapes) != 1 or images[0].ndim != 2:
        raise InputError(f"{path} must hold one or more images of one size, got sizes {sorted(shapes)}")
    return np.stack(images).astype(np.float32)


class ImageScene:
    """Depth images, lit by intensity images. Depths of 0, NaN or infinity are no surface.

    Args:
        depth, intensity: paths for `read_images`. Without `intensity`, surfaces are equally bright.
        depth_scale: time of flight per unit of depth. By default the depths span 80% of the period.
        signal, ambient: mean returning and ambient photons per pixel and frame.
        frames_per_image: how long each image of a video lasts. The video repeats.
        stride: take every so-manyth point of the images as a pixel.
        pan: top speed, in pixels per frame, of a camera that sways over the images.
        motion: the guess passed to the filter. By default it follows from `pan` and `frames_per_image`.
    """

    def __init__(
        self,
        depth: str | Path,
        intensity: str | Path | None = None,
        *,
        period: float = 2500.0,
        depth_scale: float | None = None,
        signal: float = 0.1,
        ambient: float = 0.1,
        frames_per_image: int = 50,
        stride: int = 1,
        pan: float = 0.0,
        motion: float | None = None,
    ) -> None:
        depths = read_images(depth)
        brightness = np.ones_like(depths[:1]) if intensity is None else read_images(intensity)
        if brightness.shape[1:] != depths.shape[1:] or len(brightness) not in (1, len(depths)):
            raise InputError(f"intensity must match the depth images {depths.shape}, got {brightness.shape}")
        solid = np.isfinite(depths) & (depths > 0)
        if not solid.any():
            raise InputError(f"{depth} has no positive, finite depth; check that it is the depth image")
        self.period = checks.number("period", period, 0, exclusive=True)
        scale = 0.8 * period / depths[solid].max() if depth_scale is None else depth_scale
        tof = np.where(solid, depths * checks.number("depth_scale", scale, 0, exclusive=True), np.inf)
        if tof[solid].max() >= period:
            raise InputError(
                f"depths reach {tof[solid].max():g}, beyond the period of {period:g}; lower depth_scale"
            )
        flux = np.nan_to_num(np.where(solid, brightness, 0), posinf=0).clip(0)
        flux *= checks.number("signal", signal, 0) / max(flux[solid].mean(), 1e-30)

        sides = [max(1, side // checks.count("stride", stride)) for side in depths.shape[1:]]
        reach = [side // 8 if checks.number("pan", pan, 0) else 0 for side in sides]
        self.shape = (sides[0] - 2 * reach[0], sides[1] - 2 * reach[1])
        sways = Sway(reach[0], 0.6 * pan), Sway(reach[1], 0.8 * pan, 1.0)
        self._layers = [
            Layer(*pair, stride, *sways) for pair in zip(tof.astype(np.float32), flux, strict=True)
        ]
        self._hold = checks.count("frames_per_image", frames_per_image)
        self._ambient = checks.number("ambient", ambient, 0)
        self.motion = max(pan, (len(depths) > 1) / frames_per_image) if motion is None else motion

    def render(self, frames: np.ndarray) -> Truth:
        image = frames // self._hold % len(self._layers)
        tof, flux = np.empty((2, len(frames), *self.shape), np.float32)
        for index in np.unique(image):
            tof[image == index], flux[image == index] = self._layers[index].view(
                frames[image == index], self.shape
            )
        return Truth.from_light(tof, flux, self._ambient)
