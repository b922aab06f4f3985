"""Formats that we know by sight and do not read."""

from pathlib import Path

_EXPORT = "export its histograms or photons as NumPy, MATLAB, HDF5 or CSV"
_PICOQUANT = "convert it to a PTU image with PicoQuant's software, or " + _EXPORT
_POINTS = "give the photons that it was made from"
# A name, what its first bytes are or hold, its suffixes, and a remedy.
_KNOWN = (
    ("a PicoQuant PHU histogram file", (b"PQHISTO",), (".phu",), f"read it with ptufile, and {_EXPORT}"),
    ("a PicoQuant PT3 or PT2 file", (b"PicoHarp 300",), (".pt3", ".pt2", ".phd"), _PICOQUANT),
    ("a PicoQuant HT3 or HT2 file", (b"HydraHarp",), (".ht3", ".ht2", ".hhd"), _PICOQUANT),
    ("a PicoQuant T3R file", (b"TimeHarp",), (".t3r", ".thd"), _PICOQUANT),
    (
        "a Becker & Hickl SDT or SET file",
        (b"*IDENTIFICATION",),
        (".sdt", ".set"),
        f"read it with sdtfile, and {_EXPORT}",
    ),
    ("a Becker & Hickl SPC photon stream", (), (".spc",), f"read it with phconvert, and {_EXPORT}"),
    ("a Swabian Time Tagger file", (), (".ttbin",), _EXPORT),
    ("a ROS 1 bag", (b"#ROSBAG",), (), "convert it to ROS 2 with rosbags-convert"),
    ("a point cloud", (b"LASF", b"# .PCD"), (".las", ".laz", ".ply", ".pcd", ".e57"), _POINTS),
    ("a Python pickle, which is unsafe to load", (), (".pkl", ".pickle"), _EXPORT),
    ("a Parquet table", (b"PAR1",), (".parquet",), _EXPORT),
    ("an Excel workbook", (), (".xls",), "save it as CSV"),
    (
        "a compressed archive",
        (b"\x1f\x8b\x08", b"7z\xbc\xaf", b"\xfd7zXZ"),
        (".gz", ".7z", ".xz", ".bz2", ".tar"),
        "unpack it",
    ),
)


def complaint(path: Path, start: bytes) -> str | None:
    """By the file's first bytes, and failing that by its name."""
    by_bytes = (k for k in _KNOWN if any(start.startswith(x) or (len(x) > 12 and x in start) for x in k[1]))
    known = next(by_bytes, None) or next((k for k in _KNOWN if path.suffix.lower() in k[2]), None)
    return known and f"it is {known[0]}, a format that o3dsp_torch does not read; {known[3]}"
