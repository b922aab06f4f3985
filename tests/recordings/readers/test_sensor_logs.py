"""The logs that sensors' own programs write, and formats that a user adds."""

import json
import sys
import types

import h5py
import numpy as np
import pytest

from o3dsp_torch import InputError, open_recording
from o3dsp_torch.recordings.readers import registry

from helpers import cube
from sensor_logs import (
    LIGHT,
    ROOM,
    SHORT,
    arduino_lines,
    arduino_result,
    evm_text,
    lines_8x8,
    sent,
    stretch,
    text,
    tmf_captures,
)


def opened(tmp_path, content, name="log.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_recording(tmp_path / name, **options)


def counts(recording):
    return np.stack(list(recording.histograms()))


def metres(recording):
    """By the highest bin, so to half a bin."""
    bins = counts(recording).argmax(-1) + recording.origin
    return (bins - recording.time_offset) * recording.bin_seconds * LIGHT / 2


def warnings(recording):
    return " ".join(note for note in recording.notes if note.startswith("warning:"))


def test_the_arduino_drivers_three_bytes_make_each_count(tmp_path):
    captures = tmf_captures(sent(ROOM), crosstalk=400_000)
    assert captures.max() > 2**16
    lines = ["TMF8828 Arduino Driver", *(x for k, c in enumerate(captures) for x in arduino_result([c], k))]
    recording = opened(tmp_path, text(lines), "putty.log", keep_reflection=True)
    np.testing.assert_array_equal(counts(recording)[:, :, ::-1].reshape(4, 9, 128), captures[:, 1:])
    assert recording.frame_rate == pytest.approx(5)


@pytest.mark.parametrize(("width", "scale"), [({}, 1), ({"width": SHORT}, 0.4)], ids=["long", "short"])
def test_the_firmwares_distances_tell_the_mode(tmp_path, width, scale):
    recording = opened(tmp_path, text(arduino_lines(scale * ROOM, **width)))
    assert abs(metres(recording) - scale * ROOM).max() < 0.04 * scale
    assert not warnings(recording)
    wrong = "long_range" if width else "short_range"
    with pytest.raises(InputError, match=f"fit sensor.mode={'short' if width else 'long'}_range"):
        open_recording(tmp_path / "log.csv", mode=wrong)


def test_torn_lines_cost_only_their_captures(tmp_path):
    lines = arduino_lines(count=6)[7:]  # it was opened in the middle of the first
    lines[40] = lines[40][:90] + lines.pop(41)
    lines[100] = lines[100][:50] + "\0\xff" + lines[100][50:]
    recording = opened(tmp_path, text(lines).encode("latin-1")[:-1500])
    assert recording.histogram_count == 2
    assert abs(metres(recording) - ROOM).max() < 0.04
    assert any("torn lines" in note for note in recording.notes)


def test_a_second_sensor_in_the_log_is_named_and_can_be_picked(tmp_path):
    far = tmf_captures(sent(ROOM + 1), 2)
    lines = arduino_lines(count=2) + [
        x for k in range(2) for x in arduino_result([far[k]], k, sent(ROOM + 1), 66)
    ]
    assert "data.channel to 66" in warnings(opened(tmp_path, text(lines)))
    assert abs(metres(opened(tmp_path, text(lines), channel=66)) - ROOM - 1).max() < 0.04


def test_eight_sub_captures_make_an_image_of_8x8(tmp_path):
    image = 0.6 + 0.06 * np.arange(64).reshape(8, 8)
    lines = lines_8x8(image, range(2, 15))  # it starts and ends in the middle of an image
    found = metres(opened(tmp_path, text(lines)))
    assert found.shape == (2, 8, 8)
    assert abs(found - image).max() < 0.04


def test_a_log_without_histograms_says_how_to_get_them(tmp_path):
    with pytest.raises(InputError, match="press z"):
        opened(tmp_path, text(line for line in arduino_lines() if line.startswith("#Obj")))


def test_the_evaluation_programs_log_brings_its_mode_rate_and_field_of_view(tmp_path):
    image = 0.5 + 0.1 * np.arange(16).reshape(4, 4)
    recording = opened(tmp_path, evm_text(tmf_captures(sent(image)), sent(image), spad_map=4)[:-4000])
    assert (recording.histogram_count, recording.frame_rate) == (3, pytest.approx(10))
    assert abs(metres(recording) - image).max() < 0.04
    angles = 2 * np.degrees(np.arctan([2 / recording.camera.fx, 2 / recording.camera.fy]))
    assert angles == pytest.approx([33, 47])


def test_sts_columns_in_any_order_with_the_zero_from_its_distances(tmp_path):
    image, width = 0.7 + 0.15 * np.arange(16).reshape(4, 4), 3 * 0.0375348
    zones = cube(np.tile(sent(image) / width - 2.5, (3, 1)), 3000, 900, 32, 0.7).numpy() / 4
    names = [f"cnh__hist_bin_{b}_a{z}" for z in range(16) for b in range(32)]
    shuffled = np.random.default_rng(0).permutation(len(names))
    header = [".HostTimestamp", *np.array(names)[shuffled], *(f"distance_mm_z{z}" for z in range(16))]
    rows = [
        [0.25 * k, *x.ravel()[shuffled], *np.rint(1000 * sent(image / stretch(4, 45)))]
        for k, x in enumerate(zones)
    ]
    recording = opened(tmp_path, text(",".join(map(str, row)) for row in [header, *rows]))
    assert abs(metres(recording) - image).max() < 0.07
    assert (recording.frame_rate, warnings(recording)) == (4, "")


ZONES = cube(30 + np.random.default_rng(0).uniform(0, 20, (3, 4, 4)), 800, 300, 64).numpy().astype(int)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_zone_in_each_row(tmp_path, labelled):
    rows = [[k // 16, k % 16] * labelled + list(x) for k, x in enumerate(ZONES.reshape(-1, 64))]
    header = [["capture", "zone", *(f"bin{k}" for k in range(64))]] * labelled
    table = text(";".join(map(str, row)) for row in header + rows)
    np.testing.assert_array_equal(counts(opened(tmp_path, table, shape=None if labelled else (4, 4))), ZONES)


def test_a_zone_in_each_column(tmp_path):
    rows = [[k % 64, *x] for k, x in enumerate(ZONES.reshape(3, 16, 64).transpose(0, 2, 1).reshape(-1, 16))]
    table = text(",".join(map(str, row)) for row in [["bin", *(f"Zone {k}" for k in range(16))], *rows])
    np.testing.assert_array_equal(counts(opened(tmp_path, table)), ZONES)


def test_captures_under_numbered_keys_come_in_the_order_of_their_numbers(tmp_path):
    log = {str(number): {"hists": ZONES[k].tolist()} for number, k in ((10, 2), (8, 0), (9, 1))}
    np.testing.assert_array_equal(counts(opened(tmp_path, json.dumps(log), "log.json")), ZONES)
    np.savez(tmp_path / "log.npz", **{f"frame_{number}": ZONES[k] for number, k in ((10, 2), (8, 0), (9, 1))})
    np.testing.assert_array_equal(counts(open_recording(tmp_path / "log.npz")), ZONES)


def test_a_rendered_transient_is_in_metres(tmp_path):
    paths = 3.0 + 0.05 * np.arange(30).reshape(5, 6)
    radiance = np.zeros((200, 5, 6), np.float32)
    np.put_along_axis(radiance, ((paths - 2.505) / 0.01).astype(int)[None], 3e-5, 0)
    with h5py.File(tmp_path / "render.hdf5", "w") as file:
        file.update({"H": radiance, "delta_t": 0.01, "t_start": 2.505})
    assert abs(metres(open_recording(tmp_path / "render.hdf5")) - paths / 2).max() < 1e-4


def test_a_user_adds_a_format(tmp_path, monkeypatch):
    mine = types.ModuleType("my_format")
    mine.recognises = lambda path, start: start.startswith(b"MINE")
    mine.open = lambda path, *_: {"cubes": np.fromfile(path, "<u2", offset=4).reshape(-1, 4, 4, 64)}
    content = b"MINE" + ZONES.astype("<u2").tobytes()
    with pytest.raises(InputError, match="it is not a"):
        opened(tmp_path, content, "f.mine")
    monkeypatch.setitem(sys.modules, "my_format", mine)
    np.testing.assert_array_equal(counts(opened(tmp_path, content, "f.mine", format="my_format")), ZONES)
    monkeypatch.setattr(registry, "FORMATS", list(registry.FORMATS))
    registry.register_format(mine)
    np.testing.assert_array_equal(counts(opened(tmp_path, content, "f.mine")), ZONES)


def test_a_refusal_is_short_however_wide_the_table(tmp_path):
    names = [f"{'quantity' * 9}_{k}" for k in range(3000)]
    with pytest.raises(InputError) as refusal:
        opened(tmp_path, text([",".join(names), *[",".join(["1", "x"] * 1500)] * 3]))
    assert len(str(refusal.value)) < 700 + len(str(tmp_path))


def test_a_refusal_suggests_the_likeliest_variable(tmp_path):
    np.savez(tmp_path / "f.npz", cloud=np.ones((3, 50, 4)), hists=ZONES, poses=np.ones((3, 4, 4)))
    with pytest.raises(InputError, match="as in data.variable=hists"):
        open_recording(tmp_path / "f.npz")
