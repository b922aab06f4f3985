"""A profile's file: its fields, their checks, and the profiles that are shipped."""

import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import yaml

from ... import limits
from ...errors import InputError
from ...filters import checks
from ...geometry import Camera
from ...migrations.profiles import upgraded_profile
from ...odometry.trajectory import matrices
from .calibration import Calibration

VERSION = 2
FILE, CALIBRATION_FILE = "profile.yaml", "calibration.npz"
_SHIPPED = Path(__file__).with_name("shipped")
_MOST_BYTES = 2**22
_Part = TypeVar("_Part")


def _check_numbers(part: Any, lows: dict[str, float]) -> None:
    for name, low in lows.items():
        if (value := getattr(part, name)) is not None:
            value = float(value) if isinstance(value, str) else value  # YAML takes 91e-12 for text
            setattr(part, name, checks.number(name, value, low, exclusive=True))


@dataclass
class Mode:
    """One setting of the sensor's timer. Times are in bins."""

    bin_seconds: float | None = None
    zero: float | None = None  # the time that zero range shows
    zero_after_reference: float | None = None  # the same from the reference's peak, where there is one
    pulse_std: float | None = None  # for input that can show no pulse
    bin_spread: float | None = None  # the std of its channels' bin widths, as a share

    def __post_init__(self) -> None:
        _check_numbers(
            self,
            {
                "bin_seconds": 0,
                "zero": -1e300,
                "zero_after_reference": -1e300,
                "pulse_std": 0,
                "bin_spread": 0,
            },
        )


@dataclass
class ZoneMap:
    """Where the sensor's zones look, as seen from behind it."""

    shape: Any = None  # [H, W] of zones that fill rows first
    zones: Any = None  # or else each pixel's zone, counted from 0 in the order in which they are sent
    mirrored: bool = False  # left and right are exchanged in that picture
    fov_degrees: Any = None  # horizontal and vertical
    intrinsics: Any = None  # or else fx, fy, cx and cy
    ids: Any = ()  # the vendor's numbers for it

    def __post_init__(self) -> None:
        self.shape = limits.image_shape(self.shape or () if self.zones is None else np.shape(self.zones))
        self.ids = [checks.count("ids", number, 0) for number in self.ids]
        checks.switch("mirrored", self.mirrored)
        if not np.array_equal(np.sort(self.order), np.arange(self.size)):
            raise InputError(f"zones must hold each number from 0 to {self.size - 1} once")
        _ = self.camera

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def order(self) -> np.ndarray:
        """Each pixel's zone, rows first."""
        grid = np.arange(self.size).reshape(self.shape) if self.zones is None else np.array(self.zones, int)
        return (grid[:, ::-1] if self.mirrored else grid).ravel()

    @property
    def camera(self) -> Camera | None:
        if self.intrinsics is not None:
            return Camera(*self.shape, *self.intrinsics)
        return None if self.fov_degrees is None else Camera.from_fov(self.shape, self.fov_degrees)


@dataclass
class SideCamera:
    """An ordinary camera beside the sensor, whose images guide the dense ones."""

    shape: Any  # [H, W]
    intrinsics: Any  # fx, fy, cx and cy
    pose: Any  # of its optical frame in the sensor's: x, y and z in metres, then a quaternion's x, y, z and w

    def __post_init__(self) -> None:
        self.shape = limits.image_shape(self.shape)
        self.pose = checks.numbers("pose", self.pose, 7, "[x,y,z,qx,qy,qz,qw]")
        _ = self.camera, self.matrix

    @property
    def camera(self) -> Camera:
        return Camera(*self.shape, *self.intrinsics)

    @property
    def matrix(self) -> np.ndarray:
        return matrices(self.pose[:3], self.pose[3:])


@dataclass
class Profile:
    """The first mode, and the first zone map of each size, are the usual ones."""

    sensor: str = "a sensor"
    checked: str = ""  # on real data
    multizone: bool = False  # it sends a list of histograms, with the bins along the last axis
    bins: int | None = None
    channels: int | None = None  # of a sub-capture, with the reference
    reference_channel: int | None = None
    perpendicular: bool = False  # its firmware's distances are along the axis, and not along each ray
    most_crosstalk: float | None = None  # of a zone, as a share of the reference's counts
    frame_rate: float | None = None  # where a log has no stamps
    modes: dict[str, Mode] = field(default_factory=dict)
    zone_maps: dict[str, ZoneMap] = field(default_factory=dict)
    raw: dict[str, Any] | None = None  # as `data.layout`
    reverse: bool | float = False  # as `data.reverse`
    gated: bool = False  # as `data.kind=gated`
    camera: SideCamera | None = None
    name: str = field(default="", init=False)
    calibration: Calibration | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.modes = {str(name): _built(Mode, part) for name, part in self.modes.items()}
        self.zone_maps = {str(name): _built(ZoneMap, part) for name, part in self.zone_maps.items()}
        self.camera = None if self.camera is None else _built(SideCamera, self.camera)
        _check_numbers(self, {"most_crosstalk": 0, "frame_rate": 0})
        for name, low in (("bins", 3), ("channels", 2), ("reference_channel", 0)):
            if getattr(self, name) is not None:
                checks.count(name, getattr(self, name), low)
        for name in ("multizone", "gated", "perpendicular"):
            checks.switch(name, getattr(self, name))
        self.raw = None if self.raw is None else dict(self.raw)


def _built(kind: Callable[..., _Part], content: Any) -> _Part:
    if isinstance(content, Mode | ZoneMap | SideCamera):
        content = vars(content)
    known = [x.name for x in fields(kind) if x.init]  # type: ignore[arg-type]
    if unknown := [key for key in dict(content) if key not in known]:
        raise InputError(f"there is no field {unknown[0]!r}, only {', '.join(known)}")
    return kind(**content)


def shipped_names() -> list[str]:
    return sorted(file.stem for file in _SHIPPED.glob("*.yaml"))


def _content(file: Path) -> dict[str, Any]:
    """Its fields, over those of the shipped profile that it extends."""
    limits.within("its size in bytes", file.stat().st_size, _MOST_BYTES, "check the path")
    content = yaml.safe_load(file.read_text("utf-8-sig"))
    if not isinstance(content, dict) or "version" not in content:
        raise InputError(f"it has no line 'version: {VERSION}'")
    if checks.count("version", content["version"]) > VERSION:
        raise InputError("it is of a later release; upgrade o3dsp_torch")
    content = upgraded_profile(content)
    del content["version"]
    if (parent := content.pop("extends", None)) is None:
        return content
    checks.choice("extends", parent, shipped_names())
    base = _content(_SHIPPED / f"{parent}.yaml")
    for key in {"modes", "zone_maps"} & content.keys():
        content[key] |= {name: x for name, x in base.get(key, {}).items() if name not in content[key]}
    return base | content


def load_profile(source: str | Path) -> Profile:
    """A shipped profile by its name, or the user's own from its folder or file."""
    is_shipped, path = str(source).lower() in shipped_names(), Path(source).expanduser()
    file = _SHIPPED / f"{str(source).lower()}.yaml" if is_shipped else path / FILE if path.is_dir() else path
    if not file.is_file():
        raise InputError(
            f"sensor.profile={source} is no profile; choose from {', '.join(shipped_names())}, or give a "
            f"folder with a {FILE}, as o3dsp calibrate writes"
        )
    try:
        content = _content(file)
        measured = content.pop("calibration", None)
        profile = _built(Profile, content)
        profile.name = file.stem if is_shipped else str(source)
        profile.calibration = None if measured is None else Calibration.load(file.with_name(measured))
    except (
        *(ValueError, TypeError, KeyError, AttributeError, OSError, EOFError),
        *(yaml.YAMLError, zipfile.BadZipFile, zlib.error),
    ) as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"cannot use the profile {file} ({reason}); correct it, or calibrate again"
        ) from error
    return profile


def _plain(part: Any) -> Any:
    if isinstance(part, Profile | Mode | ZoneMap | SideCamera):
        values = {x.name: getattr(part, x.name) for x in fields(part) if x.init}
        return {k: _plain(x) for k, x in values.items() if x is not None and x is not False and x != []}
    if isinstance(part, dict):
        return {key: _plain(x) for key, x in part.items()}
    return np.asarray(part).tolist()


def save_profile(profile: Profile, folder: Path) -> None:
    content = {"version": VERSION, **_plain(profile)}
    if profile.calibration is not None:
        content["calibration"] = CALIBRATION_FILE
        profile.calibration.save(folder / CALIBRATION_FILE)
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=110)
    (folder / FILE).write_text(text, "utf-8")
