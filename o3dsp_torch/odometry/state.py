"""What `OdometryFilter` remembers."""

from typing import Any, NamedTuple

from torch import Tensor

from ..filters.base import fields_detached, fields_to
from ..filters.pyramid.state import PyramidState


class Egomotion(NamedTuple):
    """The camera's own motion, in radians and metres. Twists and covariances are in its own frame.

    Args:
        pose: (..., 4, 4) in float64 on the CPU, in the frame of the given poses or else its first.
        covariance: (..., 6, 6) of three angles and three lengths, as is that of the twist.
        twist: (..., 6), the same six a frame.
        tracked: (...), whether the newest photons fitted the scene so far.
        guided: (...), whether a pose came with them.
    """

    pose: Tensor
    covariance: Tensor
    twist: Tensor
    twist_covariance: Tensor
    tracked: Tensor
    guided: Tensor


class OdometryState(NamedTuple):
    """The pyramid's own state, the same photons in a key frame, and the camera's motion.

    Args:
        pose: (..., 4, 4), the camera now, in its first optical frame and in metres.
        covariance: (..., 6, 6) of a small motion in the camera's own frame: three angles, then three lengths.
        tracked: (...), 1 where the newest photons fitted the key frame, and 0 where the motion is unknown.
    """

    exposure: Tensor  # the first six are a `PyramidState`, which is never moved
    age: Tensor
    counts: Tensor
    bin_width: Tensor
    unseen: Tensor
    pending: Tensor
    pose: Tensor
    covariance: Tensor
    tracked: Tensor
    waiting: Tensor  # (..., N, H, W): frames that are too few to align to
    gain: Tensor  # (..., H, W): how much better the key frame has foretold the photons, in nats
    key_counts: Tensor  # (..., H', W', cells, L), with a margin around the image
    key_times: Tensor  # (..., H', W', 2, L): its exposure and age
    key_slopes: Tensor  # (..., H', W', 2): of its surfaces, across and down
    in_key: Tensor  # (..., 4, 4): the camera's pose there, in pulse widths
    velocity: Tensor  # (..., 6): its twist a frame
    doubt: Tensor  # (..., 12, 12): the covariance of those two
    key_doubt: Tensor  # (..., 6, 6): that of the key frame's own pose
    given: Tensor  # (..., 4, 4): the pose that was given at the last alignment, or zeros
    slip: Tensor  # (..., 6): the twist a frame that such poses have lately lacked
    origin: Tensor  # (..., 4, 4): the first optical frame among them, or zeros
    anchor: Tensor  # (..., 3): is taken off their places, since float32 cannot hold a map's coordinates
    scale: Tensor  # (..., 2): the scene's usual range, and the frames of the last alignment

    @property
    def plain(self) -> PyramidState:
        return PyramidState(*self[:6])

    def to(self, *args: Any, **kwargs: Any) -> "OdometryState":
        return fields_to(self, *args, **kwargs)

    def detach(self) -> "OdometryState":
        return fields_detached(self)
