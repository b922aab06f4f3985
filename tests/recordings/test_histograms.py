"""Cubes, logs and lists, read as histograms."""

import gzip
import json
import subprocess

import numpy as np
import pytest
import torch
from scipy import io

from o3dsp_torch import InputError, MapStream, SurfaceTracker, open_recording
from o3dsp_torch.cli.main import main

from helpers import QUIET, assert_same, command, cube, falls_short, o3dsp, real_photons, shared, step_scene

TRUTH = step_scene(12, 14) / 20
COUNTS = cube(TRUTH, 150, 200).numpy()
ZONES = 20 + np.random.default_rng(0).uniform(0, 40, (3, 3)) + np.arange(5)[:, None, None]
CAPTURES = cube(ZONES, 9e5, 3e4).numpy().astype(int)


def saved(tmp_path, array, name="f.npy"):
    np.save(tmp_path / name, array)
    return tmp_path / name


def run(tmp_path, path, *more, out="out"):
    metrics = o3dsp("run", tmp_path / out, "data=recording", f"data.path={path}", *more, *QUIET)
    return dict(np.load(tmp_path / out / "result.npz")), metrics


def read(path, **options):
    with open_recording(path, **options) as recording:
        return torch.stack(list(recording.histograms())).numpy(), recording


@pytest.mark.parametrize("model", ["tracker", "o3dsp", "histogram"])
def test_each_cube_gives_one_map_in_bin_indices(tmp_path, model):
    result, metrics = run(
        tmp_path, saved(tmp_path, CAPTURES), f"model={model}", *["model.memory=0.1"] * (model == "histogram")
    )
    assert (result["frame"].tolist(), metrics["photons"]) == ([1, 2, 3, 4, 5], CAPTURES.sum())
    assert abs(result["tof"] + 0.5 - ZONES).max() < 0.15
    assert metrics["pulse_std"] == pytest.approx(1.5, rel=0.15)


def test_no_seed_changes_the_map_of_a_list(tmp_path):
    cells = np.empty(TRUTH.shape, object)
    for index in np.ndindex(TRUTH.shape):
        cells[index] = 7000 + 25 * (
            np.repeat(np.arange(128), COUNTS[index].astype(int))
            + np.random.default_rng(index).random(int(COUNTS[index].sum()))
        )
    io.savemat(tmp_path / "f.mat", {"Ts": cells})
    (first, metrics), (second, _) = (
        run(tmp_path, tmp_path / "f.mat", f"seed={seed}", out=str(seed)) for seed in (1, 2)
    )
    np.testing.assert_equal(first, second)
    assert (len(first["tof"]), metrics["photons"]) == (1, COUNTS.sum())
    assert abs(np.median((first["tof"] - 7000) / 25 - TRUTH)) < 0.05


def test_a_bright_cube_opens_at_once_and_only_dealing_it_is_refused(tmp_path):
    counts, recording = read(saved(tmp_path, 20 * cube(TRUTH, 2e5, 1e5).numpy()))
    assert recording.tally.kept == counts.sum(dtype=float) > 1e9
    with pytest.raises(InputError, match="as histograms"):
        next(recording.chunks())
    assert main(["inspect", str(tmp_path / "f.npy"), f"out={tmp_path / 'seen'}"]) == 0


def test_dealt_fractions_keep_each_pixels_total_and_each_bins_mean(tmp_path):
    counts = np.broadcast_to([0.25, 1.5, 0.0, 1.25], (60, 60, 4))
    recording = open_recording(saved(tmp_path, counts), axes="HWT", gate=(0, 3), check=False)
    found = (torch.cat(list(recording.chunks())).numpy()[..., None] == np.arange(4)).sum(0)
    assert len(recording) == 3 and (found.sum(-1) == 3).all()
    np.testing.assert_allclose(found.mean((0, 1)), counts[0, 0], atol=0.03)


def test_gate_mask_and_offsets_account_for_every_photon(tmp_path):
    mask, offsets = np.arange(12)[:, None] == np.zeros(14), np.full(TRUTH.shape, 2.25)
    (counts,), recording = read(saved(tmp_path, COUNTS), gate=(30, 99), mask=mask)
    np.testing.assert_array_equal(counts[1:], COUNTS[1:, :, 30:100])
    assert recording.tally.dropped["in masked pixels"] == COUNTS[0, :, 30:100].sum()
    assert (recording.tally.total, recording.histogram_origin) == (COUNTS.sum(), 29.5)
    (shifted,), recording = read(tmp_path / "f.npy", offsets=offsets)
    middles = recording.histogram_origin + np.arange(128) + 0.5
    assert (shifted * middles).sum() / shifted.sum() == pytest.approx(
        (COUNTS * np.arange(128)).sum() / COUNTS.sum() - 2.25
    )


REFERENCE = cube(14.0, 1e5, 100).numpy().astype(int)


def tmf8820(captures):
    return [
        {"hists": c.reshape(9, -1).tolist(), "reference_hist": REFERENCE.tolist(), "pose": [[1.0]]}
        for c in captures
    ]


def test_a_log_brings_its_pulse_and_its_bin_width(tmp_path):
    (tmp_path / "log.json").write_text(json.dumps(tmf8820(CAPTURES)), "utf-8-sig")
    result, metrics = run(tmp_path, tmp_path / "log.json")
    assert abs(result["tof"] + 0.5 - ZONES[..., ::-1]).max() < 0.1  # its zones are sent mirrored
    assert (metrics["bin_seconds"], metrics["pulse_std"]) == (91e-12, pytest.approx(1.5, rel=0.05))
    assert any("reference pulse" in note for note in metrics["notes"])


def test_a_vendors_gzipped_log_lines_of_json_and_plain_nests(tmp_path):
    frames = [
        {
            "mp_histo": [[{"bin": zone.tolist()} for zone in row] for row in c],
            "ref_histo": [{"bin": REFERENCE.tolist()}],
        }
        for c in CAPTURES
    ]
    (tmp_path / "a.json.gz").write_bytes(gzip.compress(json.dumps({"Result_Set": frames}).encode()))
    (tmp_path / "b.jsonl").write_text("\n".join(map(json.dumps, tmf8820(CAPTURES))))
    (tmp_path / "c.json").write_text(
        json.dumps([{"t": k, "zones": c.tolist()} for k, c in enumerate(CAPTURES)])
    )
    for name in ("a.json.gz", "b.jsonl", "c.json"):
        np.testing.assert_array_equal(read(tmp_path / name, profile="none")[0], CAPTURES, name)


def test_a_damaged_log_says_where(tmp_path):
    records = tmf8820(CAPTURES)
    (tmp_path / "cut.json").write_text(json.dumps(records)[:-99])
    records[2]["hists"][4].pop()
    (tmp_path / "short.json").write_text(json.dumps(records))
    for name, text in (("cut.json", "cut off or damaged"), ("short.json", "capture 3")):
        with pytest.raises(InputError, match=text):
            open_recording(tmp_path / name)


NEAR = cube(30 + np.random.default_rng(1).uniform(0, 4, (40, 3, 3)), 500, 300).numpy()


@pytest.mark.parametrize(
    ("array", "options", "expected"),
    [
        (NEAR[0].reshape(9, 128), {}, NEAR[:1]),
        (NEAR.reshape(40, 9, 128), {}, NEAR),
        (NEAR.reshape(40, -1), {}, NEAR),
        (CAPTURES.reshape(5, -1), {"shape": (3, 3)}, CAPTURES),
        (CAPTURES[0].ravel(), {"shape": (3, 3)}, CAPTURES[:1]),
        (np.tile(NEAR, (4, 1, 1, 1)), {}, np.tile(NEAR, (4, 1, 1, 1))),
    ],
    ids=["zones", "sequence", "flattened", "flattened with a shape", "one line", "more cubes than bins"],
)
def test_flat_zones_fill_rows_first(tmp_path, array, options, expected):
    np.testing.assert_array_equal(read(saved(tmp_path, array), **options)[0], expected)


SKY = np.where(np.arange(12)[:, None] < 3, np.inf, TRUTH)
LIT = cube(SKY, np.where(TRUTH < 50, 270, 30), 300).numpy()
RESCALED = {
    "by sum": LIT / LIT.sum(-1, keepdims=True),
    "by peak": LIT / LIT.max(-1, keepdims=True),
    "in all": LIT / LIT.max(),
    "smeared": (LIT + np.random.default_rng(0).uniform(0, 0.2, LIT.shape)) / 1e4,
    "less its floor": LIT - 300 / 128,
    "less its floor, scaled": (LIT - np.median(LIT, -1, keepdims=True)) / 37.0,
    "padded": np.pad(LIT, ((0, 0), (0, 0), (0, 128))),
}


def test_the_sky_of_a_rescaled_cube_has_no_presence(tmp_path):
    result, _ = run(tmp_path, saved(tmp_path, RESCALED["by sum"]))
    assert ((result["presence"][0] > 0.5) == np.isfinite(SKY)).mean() > 0.98


@pytest.mark.parametrize("name", RESCALED)
def test_cubes_that_are_not_plain_counts_give_their_scene(tmp_path, name):
    result, metrics = run(tmp_path, saved(tmp_path, RESCALED[name]))
    found, lit = (result["presence"][0] > 0.5) & (result["std"][0] < 4.5), np.isfinite(SKY)  # not a guess
    error = (result["tof"][0] + 0.5 - TRUTH)[lit]
    assert (found == lit).mean() > 0.98
    assert abs(error).max() < 1.2
    assert np.mean(abs(error) < 1.96 * result["std"][0][lit]) > 0.85
    assert any(
        ("empty bins" if name == "padded" else "scale is unknown") in note for note in metrics["notes"]
    )
    if name == "in all":
        assert np.median(result["reflectivity"][0][lit & (TRUTH < 50)]) == pytest.approx(
            270 / LIT.max(), rel=0.1
        )


@pytest.mark.parametrize("in_frames", [False, True])
def test_a_reflection_at_the_gates_start_is_left_out_unless_it_is_all_there_is(tmp_path, in_frames):
    def recording(tof, name):
        if in_frames:
            return saved(tmp_path, real_photons(tof, 0.05, 0.05, 900, 128.0, glass=0.4, glass_tof=6.0), name)
        return saved(tmp_path, (cube(tof, 100, 100) + cube(np.full(tof.shape, 6.0), 900, 0)).numpy(), name)

    result, metrics = run(tmp_path, recording(TRUTH, "a.npy"))
    assert abs(result["tof"][-1] - TRUTH).max() < 1.5
    assert any("data.keep_reflection=true" in note for note in metrics["notes"])
    assert open_recording(tmp_path / "a.npy", keep_reflection=True).origin < 1
    assert open_recording(recording(TRUTH * np.inf, "b.npy")).origin < 1


def test_a_near_object_in_part_of_the_image_and_fog_are_no_reflection(tmp_path):
    assert open_recording(saved(tmp_path, cube(np.where(TRUTH < 50, 6, TRUTH), 300, 100).numpy())).origin == 0
    foggy = real_photons(TRUTH, 0.05, 0.02, 900, 128.0, fog=0.6, fog_scale=6.0)
    assert open_recording(saved(tmp_path, foggy)).origin < 1


def test_clutter_from_a_file_and_pulses_per_frame(tmp_path, capsys):
    frames = real_photons(TRUTH, 1.0, 0.05, 600, 128.0, glass=1.5, glass_tof=6.0, pulses_per_frame=1)
    empty = real_photons(TRUTH * np.inf, 0, 0.05, 600, 128.0, glass=1.5, glass_tof=6.0, pulses_per_frame=1)
    clutter = saved(tmp_path, np.histogram(empty, 256, (0, 128))[0] / empty.numel(), "glass, é.npy")
    told = [
        f"sensor.clutter={clutter}",
        "sensor.pulses_per_frame=1",
        "sensor.pulse_std=1",
        "data.gate=[0,128]",
    ]
    error = run(tmp_path, saved(tmp_path, frames), *told)[0]["tof"][-1] - TRUTH
    assert abs(np.median(error)) < 0.08
    assert abs(error).max() < 1
    assert main(["run", "model=o3dsp", *told[:1], f"out={tmp_path / 'no'}"]) == 2
    assert "sensor.clutter is for the learned filters" in capsys.readouterr().err


RAW = [
    "model=tracker",  # which the stream in Python runs too
    "data.kind=counts",
    "data.shape=[3,3]",
    "data.layout.bins=128",
    "data.layout.word_bytes=4",
    "sensor.pulse_std=1.5",
]


def test_histograms_from_a_pipe_a_dump_and_a_stream(tmp_path):
    words = CAPTURES.astype("<u4").tobytes()
    live = command("run", "data=live", *RAW, "every=1", *QUIET, f"out={tmp_path / 'live'}")
    subprocess.run(live, input=words, check=True, capture_output=True)
    (tmp_path / "dump.bin").write_bytes(words)
    piped = np.load(tmp_path / "live" / "result.npz")["tof"]
    dumped = run(tmp_path, tmp_path / "dump.bin", *RAW)[0]["tof"]
    maps = MapStream(SurfaceTracker(128.0, 1.5), CAPTURES, every=1, histograms=True)
    streamed = torch.stack([shown.estimate.tof for shown in maps]).double() - 0.5
    assert_same([torch.from_numpy(piped), torch.from_numpy(dumped)], [streamed, streamed])
    assert abs(piped + 0.5 - ZONES).max() < 0.1


def test_a_real_tmf8820_follows_a_wall_in_metres(tmp_path):
    path = shared("tmf8820/plane.json")
    result, metrics = run(tmp_path, path)
    truth = [record["dist_to_plane"] for record in json.loads(path.read_text())]
    metres = (
        (result["tof"][:, 1, 1] - open_recording(path).time_offset) * metrics["bin_seconds"] * 299792458 / 2
    )
    assert abs(metres - truth)[15:].max() < 0.012


@pytest.mark.parametrize(
    ("name", "shape", "low", "high"),
    [
        ("cheapspad_ukulele.mat", (1, 128, 128), 5, 14),
        falls_short("a faint zone has a presence of 0.3", "pixels2pose_1.mat", (1, 4, 4), 55, 83),
        ("tmf8829_log.json.gz", (26, 16, 16), 3, 30),
    ],
)
def test_public_multizone_recordings_run_from_their_path_alone(tmp_path, name, shape, low, high):
    result = run(tmp_path, shared(f"multizone/{name}"))[0]
    assert result["tof"].shape == shape
    found = result["presence"] > 0.5
    assert found.mean() > (0.65 if "pose" in name else 0.95)  # four or five of its zones show no peak
    assert np.mean((low < result["tof"][found]) & (result["tof"][found] < high)) > 0.85
