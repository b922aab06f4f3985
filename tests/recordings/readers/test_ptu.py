"""PTU files whose records are written here, one by one, under a header of ptufile's."""

import struct

import numpy as np
import ptufile
import pytest

from o3dsp_torch import InputError, open_recording

from helpers import shared

HEIGHT, WIDTH, DWELL = 5, 6, 20
BINS = 100 + 10 * np.arange(WIDTH) + 3 * np.arange(HEIGHT)[:, None]
START, STOP, FRAME = 1, 2, 4


def write(path, *, lines=None, scans=2, markers=(START, STOP, FRAME), late=0, **tags):
    """Each pixel gets a photon in its bin. `lines` are the rows of a scan, with None for an empty one."""
    events, now = [], 5
    for row in (lines or list(range(HEIGHT))) * scans:
        events.append((now, START, None))
        for column in range(WIDTH if row is not None else 0):
            events.append((now + DWELL * column + 7, None, BINS[row, column] + late * (row == column == 0)))
        events.append((now := now + DWELL * WIDTH, STOP, None))
        now += 30
        if sum(kind == STOP for _, kind, _ in events) % len(lines or range(HEIGHT)) == 0:
            events.append((now - 10, FRAME, None))
    records, laps = [], 0
    for time, marker, dtime in events:  # as a MultiHarp's
        while time >= 1024 * (laps + 1):
            records.append(0x7F << 25 | 1)
            laps += 1
        if marker is None or marker in markers:
            records.append((time % 1024) | (int(dtime) << 10 if marker is None else (0x40 | marker) << 25))

    ptufile.imwrite(
        path,
        np.ones((HEIGHT, WIDTH, 8), "u2"),
        2e-8,
        1e-10,
        DWELL * 2e-8,
        record_type=ptufile.PtuRecordType.GenericT3,
    )
    with ptufile.PtuFile(path) as file:
        header = bytearray(path.read_bytes()[: file.record_offset])
    for name, value in (tags | {"TTResult_NumberOfRecords": len(records)}).items():
        at = header.index(name.encode() + b"\0") + 40
        header[at : at + 8] = struct.pack("<d" if isinstance(value, float) else "<q", value)
    path.write_bytes(header + np.array(records, "<u4").tobytes())
    return path


def bins_of(recording):
    total = sum(recording.histograms(round(recording.period)))
    return (total.argmax(-1) + recording.origin).numpy()


@pytest.mark.parametrize(
    ("options", "period", "note"),
    [
        ({}, 200, "took the gate"),
        ({"ImgHdr_TimePerPixel": 2 * DWELL * 2e-5}, 200, "2 times as long"),
        ({"MeasDesc_GlobalResolution": 1e-3}, 32768, "a record can hold"),
        ({"MeasDesc_Resolution": 0.0}, BINS.max() + 1, "stay in bins"),
        ({"lines": [None, None, 0, 1, 2, 3, 4]}, 200, "2 of them at its start"),
        ({"lines": [0, 1, 2, 3, 4, None]}, 200, "0 of them at its start"),
        ({"markers": (START, FRAME)}, 200, "no markers end its lines"),
        ({"markers": (START, STOP)}, 200, "took the gate"),
        ({"ImgHdr_PixY": 9}, 200, "the markers 5"),
    ],
)
def test_the_markers_place_the_photons(tmp_path, options, period, note):
    recording = open_recording(write(tmp_path / "f.ptu", **options))
    np.testing.assert_array_equal(bins_of(recording), BINS)
    assert (recording.period, recording.histogram_count, dict(recording.tally.dropped)) == (period, 2, {})
    assert note in " ".join(recording.notes)


def test_photons_later_than_the_period_are_reported(tmp_path):
    recording = open_recording(write(tmp_path / "f.ptu", late=120))
    bins_of(recording)
    assert (recording.period, recording.tally.dropped) == (200, {"outside the gate": 2})
    assert "2 photons are later" in " ".join(recording.notes)


def test_extra_lines_with_photons_need_a_word_from_the_user(tmp_path):
    path = write(tmp_path / "f.ptu", lines=[4, 4, 0, 1, 2, 3, 4])
    with pytest.raises(InputError, match="data.skip_lines=2"):
        open_recording(path)
    np.testing.assert_array_equal(bins_of(open_recording(path, skip_lines=2)), BINS)


def test_missing_line_markers_are_named(tmp_path):
    with pytest.raises(InputError, match="line markers are missing, so its 60 photons"):
        open_recording(write(tmp_path / "f.ptu", markers=()))


@pytest.mark.parametrize("tags", [{"ImgHdr_BiDirect": 1}, {"ImgHdr_SinCorrection": 90}, None])
def test_the_same_image_as_ptufile_decodes(tmp_path, tags):
    path = write(tmp_path / "f.ptu", **tags) if tags else shared("ptu/ptu_stack_FLIM_z1.ptu")
    recording = open_recording(path, keep_reflection=True)
    ours = sum(recording.histograms(round(recording.period))).numpy()
    theirs = ptufile.imread(path).sum((0, 3))
    np.testing.assert_array_equal(ours[..., : theirs.shape[-1]], theirs)
