"""report.html, in headless Chromium."""

import base64
import io
import json
import os
import re
import shutil

import numpy as np
import pytest
import torch
from PIL import Image, ImageColor

from o3dsp_torch import Camera, Estimate, Pulse, Timing
from o3dsp_torch.cli.main import main
from o3dsp_torch.outputs import plots
from o3dsp_torch.outputs.report.writer import ReportWriter
from o3dsp_torch.outputs.writer import Sensor, Snapshot

from helpers import PERIOD, QUIET, STD, cube, o3dsp, photons, step_scene

NAME = "<img src=x onerror=alert(1)><script>@@RUN@@ & $x$.npy"
ONLY_THE_REPORT = [*QUIET, "outputs.report=true"]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser):
    page, trouble = browser.new_page(viewport={"width": 1200, "height": 900}), []
    page.on("console", lambda message: trouble.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: trouble.append(dialog.message))
    page.on(
        "request",
        lambda request: (
            None if request.url.startswith(("file:", "data:", "blob:")) else trouble.append(request.url)
        ),
    )

    def opened(folder):
        page.goto((folder / "report.html").as_uri())
        return settled(page)

    yield opened
    page.close()
    assert not trouble


def settled(page):
    page.wait_for_selector("body[data-state=ready]", timeout=120_000)
    return page


def trace(page, plot, index, field):
    return np.array(settled(page).evaluate(f"document.getElementById('{plot}').data[{index}].{field}"), float)


def points(page, layer=0):
    """(N, 3): to the right, down and forward."""
    return np.array(settled(page).evaluate(f"cloud.layers[{layer}].points"))


def cloud_image(page):
    return settled(page).evaluate("cloud.canvas.toDataURL()")


def picture(page, source="document.getElementById('map').data[0].source"):
    """(H, W, 3) colours of a map."""
    png = base64.b64decode(settled(page).evaluate(source).partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB")).astype(int)


def written(folder, sensor, *tofs, **extras):
    """A report of made-up maps, whose stated standard deviation is a fifth of the pulse."""
    writer = ReportWriter(folder / "report.html", "", Pulse.gaussian(STD), dict)
    for frame, tof in enumerate(tofs, 1):
        one = torch.ones_like(tof)
        writer.add(Snapshot(sensor, frame, Estimate(tof, one * STD / 5, one / 2, one), extras))
    writer.close()
    return folder


def test_a_run_with_two_surfaces_a_sky_and_dead_pixels(tmp_path, show):
    truth = step_scene(16, 20)
    truth[:3] = np.inf
    frames = photons(truth, 600)
    frames[::5, 8:, 12:] = 400 + STD * torch.randn(120, 8, 8)  # a veil
    frames[:, :3, :4] = torch.nan
    np.save(tmp_path / NAME, frames)
    o3dsp(
        "run",
        tmp_path / "out",
        "data=recording",
        f"data.path={tmp_path / NAME}",
        f"data.gate=[0,{PERIOD}]",
        "every=200",
        "data.channel=2",
        *ONLY_THE_REPORT,
    )
    result, page = np.load(tmp_path / "out" / "result.npz"), show(tmp_path / "out")
    assert NAME in page.inner_text("h1") and NAME in page.inner_text("#facts")
    assert "data.channel does not apply" in page.inner_text("#alert")
    assert "in pixels and bins" in page.inner_text("#cloud-note")
    assert page.is_hidden("#compare-panel")

    found = result["presence"][-1] > 0.5
    np.testing.assert_allclose(points(page)[:, 2], result["tof"][-1][found], atol=0.01)
    assert len(points(page, 1)) >= 60
    colours, keys = picture(page), [ImageColor.getrgb(x) for x in (plots.NO_SURFACE, plots.NOTHING)]
    assert [tuple(colours[0, 0]), tuple(colours[0, 10])] == keys and tuple(colours[10, 15]) not in keys

    page.fill("#far", "1000")
    assert set(np.round(points(page)[:, 2], -2)) <= {400, 800}
    page.click("#reset")
    page.uncheck("#second")
    assert settled(page).evaluate("cloud.layers.length") == 1
    by_range = cloud_image(page)
    page.select_option("#colour", "std")
    by_std = cloud_image(page)
    assert by_std != by_range
    page.drag_and_drop("#cloud", "#cloud", target_position={"x": 50, "y": 50})
    page.wait_for_function("before => cloud.canvas.toDataURL() != before", arg=by_std)

    area = page.locator("#map .nsewdrag").bounding_box()
    page.mouse.move(x := area["x"] + area["width"] * 15.5 / 20, y := area["y"] + area["height"] * 12.5 / 16)
    page.wait_for_selector("#map .hovertext")
    page.mouse.click(x, y)
    page.select_option("#pool", "0")
    assert (page.input_value("#row"), page.input_value("#column")) == ("12", "15")
    seen, background, *peaks = (trace(page, "pixel", k, "y") for k in range(4))
    assert seen.sum() == frames[:, 12, 15].isfinite().sum()
    assert sorted(trace(page, "pixel", 0, "x")[np.nanargmax(peaks, 1)]) == pytest.approx(
        [400, truth[12, 15]], abs=10
    )
    assert background.sum() + np.nansum(peaks - background) == pytest.approx(seen.sum(), rel=0.01)

    page.fill("#time", "0")
    assert settled(page).input_value("#frame") == "200"


def test_histograms_in_metres_on_another_filter(tmp_path, show):
    counts = cube(np.full((2, 3, 3), 40.5), 1e6, 1e4)
    np.save(tmp_path / "f.npy", counts)
    optics = ["sensor.bin_seconds=1e-10", "sensor.fov_degrees=30", "data.axes=NHWT", "model=histogram"]
    o3dsp(
        "run",
        tmp_path / "out",
        "data=recording",
        f"data.path={tmp_path / 'f.npy'}",
        *optics,
        *ONLY_THE_REPORT,
    )
    page = show(tmp_path / "out")
    assert "to scale" in page.inner_text("#cloud-note")
    assert points(page)[4, 2] == pytest.approx(40 * 0.015, abs=0.003)
    assert trace(page, "pixel", 0, "y").sum() == pytest.approx(float(counts[1, 1, 1].sum()), rel=1e-3)


STREET = [
    *("data=outdoors", "data.scene.shape=[16,20]", "maps=2", "compare=o3dsp", "odometry=false"),
    "data.conditions={sun:0.25,fog:0,glass:0,wrap:false}",
    *("sensor.bin_seconds=1e-10", "sensor.fov_degrees=20", "sensor.frame_rate=1000"),
]


def test_a_run_stands_beside_the_truth_and_the_papers_filter_and_fits_a_phone(tmp_path, show, capsys):
    small = [*STREET, "data.frames=400"]
    metrics, printed = o3dsp("run", tmp_path / "out", *small, *ONLY_THE_REPORT), capsys.readouterr().out
    alone = o3dsp("run", tmp_path / "alone", *small, "model=o3dsp", "compare=null", *QUIET)
    assert metrics["compared"] == {"model": "O3DSP", "accuracy": pytest.approx(alone["accuracy"])}
    assert f"O3DSP on the same photons: {alone['accuracy']['gross']:.2%}" in printed
    assert (
        metrics["map_seconds"] < metrics["filter_seconds"] < metrics["seconds"] - metrics["compile_seconds"]
    )

    page = show(tmp_path / "out")
    assert page.locator("#compared b").all_inner_texts() == [metrics["model"], "The truth", "O3DSP"]
    assert f"{alone['accuracy_last_map']['gross']:.1%}" in page.locator("#compared span").last.inner_text()
    truth = picture(page, "document.querySelectorAll('#compared canvas')[1].toDataURL()")
    assert tuple(truth[0, 10]) == ImageColor.getrgb(plots.NOTHING) != tuple(truth[15, 10])
    page.select_option("#source", label="The truth")
    assert np.isclose(np.linalg.norm(points(page), axis=1), 1475 * 0.01499, atol=0.01).sum() >= 12  # the car

    page.set_viewport_size({"width": 340, "height": 700})
    page.wait_for_function("cloud.canvas.width < 340 && document.documentElement.scrollWidth <= 340")
    assert {"right (m)", "down (m)", "forward (m)"} < set(page.evaluate("cloud.labels.map(x => x.text)"))


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    small = [*STREET, "data.frames=800"]
    o3dsp("run", out := tmp_path_factory.mktemp("street") / "out", *small, *ONLY_THE_REPORT)
    return out


def click_on(page, selector, across, down):
    """Clicks at these shares of an element, and gives the answer, which must be in view beside the click."""
    page.locator(selector).scroll_into_view_if_needed()
    box = page.locator(selector).bounding_box()
    page.mouse.move(x := box["x"] + across * box["width"], y := box["y"] + down * box["height"])
    if "#map" in selector:
        page.wait_for_selector("#map .hovertext")
    page.mouse.click(x, y)
    answer, size = settled(page).locator("#answer").bounding_box(), page.viewport_size
    assert answer["x"] >= 0 and answer["x"] + answer["width"] <= size["width"]
    assert (
        answer["y"] >= 0 and answer["y"] + answer["height"] <= size["height"] and abs(answer["y"] - y) < 220
    )
    text = page.inner_text("#answer p")
    page.keyboard.press("Escape")
    return text


@pytest.mark.parametrize("width", [800, 1400])
def test_a_click_is_answered_where_it_was_made_and_the_controls_stay_in_view(street, show, width):
    page, result = show(street), np.load(street / "result.npz")
    page.set_viewport_size({"width": width, "height": 800})
    page.wait_for_timeout(400)
    text = click_on(page, "#map .nsewdrag", 10.5 / 20, 13.5 / 16)
    along, forward = map(float, re.search(r"at ([\d.]+) ± .*? ray \(([\d.]+) m forward", text).groups())
    assert "Row 13, column 10" in text and "clear up to" in text
    assert along == pytest.approx(result["range"][-1, 13, 10], abs=0.01) and forward < along

    assert "The truth: Row 8, column 10 has a" in click_on(
        page, "#compared figure:nth-child(2) canvas", 0.52, 0.52
    )
    for selector in ("#controls", "#bar"):
        box = page.locator(selector).bounding_box()
        assert page.evaluate("scrollY") > 0 and 0 <= box["y"] < 200

    pixel, x, y = page.evaluate("""() => {
        const at = cloud.owners.findLastIndex(owner => owner >= 0), { width, height } = cloud.canvas;
        return [cloud.owners[at], (at % width) / width, Math.floor(at / width) / height];
    }""")
    page.evaluate("scrollTo(0, 0)")
    assert f"Row {pixel // 20}, column {pixel % 20} has a surface" in click_on(page, "#cloud", x, y)


def test_each_view_has_the_colours_of_its_bar(street, show):
    page, result = show(street), np.load(street / "result.npz")
    ticks = [float(x) for x in page.locator("#bar span").all_inner_texts()]
    assert (
        ticks == sorted(ticks)
        and ticks[0] <= points(page)[:, 2].min() < points(page)[:, 2].max() <= ticks[-1]
    )
    assert page.is_hidden("#compared-bar")
    page.select_option("#colour", "velocity")
    page.select_option("#source", label="The truth")
    assert "forward distance" in settled(page).inner_text("#compared-bar")
    assert page.evaluate("new Set(cloud.layers[0].words).size") == 1 and "grey" in page.inner_text(
        "#source-note"
    )

    nothing, unknown = (ImageColor.getrgb(x) for x in (plots.NOTHING, plots.NO_SURFACE))
    page.select_option("#layer", "1")
    assert not (picture(page)[result["presence"][-1] > 0.5] == nothing).all(-1).any() and page.is_visible(
        "#single"
    )
    page.select_option("#layer", "clear")
    np.testing.assert_array_equal((picture(page) == unknown).all(-1), result["clear_tof"][-1] == 0)
    assert "distance" in page.inner_text("#bar b")


def test_a_timers_ticks_leave_no_cell_empty_and_a_new_pixel_has_a_new_zoom(street, show):
    page = show(street)
    page.select_option("#pool", "4")
    assert (trace(page, "pixel", 0, "y")[2:60] > 0).all()
    whole = page.evaluate(axis := "document.getElementById('pixel').layout.xaxis.range")
    page.locator("#pixel").scroll_into_view_if_needed()
    box = page.locator("#pixel .nsewdrag").bounding_box()
    page.mouse.move(box["x"] + 99, box["y"] + 60)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 62, steps=5)
    page.mouse.up()
    page.wait_for_function(f"{axis}[1] < {whole[1] / 2}")
    page.fill("#row", "3")
    assert settled(page).evaluate(axis) == pytest.approx(whole)


def test_uncertain_points_can_be_hidden_and_what_was_taken_is_said(street, show):
    page, result = show(street), np.load(street / "result.npz")
    every, std = len(points(page)), result["std"][-1][result["presence"][-1] > 0.5] * 0.01499
    page.fill("#doubt", f"{np.median(std):.4f}")
    assert 0.35 * every < len(points(page)) < 0.65 * every and not page.inner_text("#taken")
    page.fill("#row", "99")
    page.fill("#near", "30")
    page.fill("#far", "10")
    assert "row 15: the rows run from 0 to 15" in (taken := settled(page).inner_text("#taken"))
    assert "from 10 to 30 m" in taken and np.linalg.norm(points(page), axis=1).min() >= 10


def test_every_capture_of_a_multizone_log_can_be_stepped_or_typed_to(tmp_path, show):
    np.save(tmp_path / "f.npy", cube(np.linspace(30, 90, 128)[:, None, None] + np.zeros((3, 3)), 1e4, 1e3))
    reading = ["data=recording", f"data.path={tmp_path / 'f.npy'}", "data.axes=NHWT", "model=histogram"]
    o3dsp("run", tmp_path / "out", *reading, *ONLY_THE_REPORT)
    page = show(tmp_path / "out")
    assert page.evaluate("keptFrames.length") == 128 and "This page holds" not in page.inner_text(
        "#cloud-note"
    )
    page.fill("#frame", "77")
    page.click("#later")
    assert settled(page).input_value("#frame") == "78"
    page.fill("#frame", "500")
    assert "histogram 128, the nearest" in settled(page).inner_text("#taken")


def test_a_thinned_page_says_so_and_a_click_names_the_sensors_own_pixel(tmp_path, show):
    tof = 500 + torch.arange(500.0).expand(500, 500)
    page = show(written(tmp_path, Sensor(PERIOD, STD), *[tof] * 20))
    assert re.search("One pixel in 2 .* of the run's 20 maps", page.inner_text("#cloud-note"))
    column, found = re.search(
        r"column (\d+) has a surface at ([\d.]+)", click_on(page, "#map .nsewdrag", 0.8, 0.5)
    ).groups()
    assert abs(int(column) - 400) < 5 and float(found) == 500 + int(column)
    page.fill("#column", "7")
    assert "in steps of 2" in settled(page).inner_text("#taken")


def test_an_unknown_filter_to_compare_is_refused(tmp_path, capsys):
    assert main(["run", "compare=paper", "model=o3dsp", f"out={tmp_path}"]) == 2
    assert "o3dsp" in capsys.readouterr().err.partition("compare")[2]


def test_velocity_is_in_metres_a_second_and_the_maps_play(tmp_path, show):
    sensor = Sensor(PERIOD, STD, timing=Timing(1e-10), frame_rate=1000)
    velocity = torch.zeros(12, 12)
    velocity[4:8], velocity[:2] = -0.1, 0.1
    tofs = [900 + frame * velocity for frame in range(4)]
    page = show(written(tmp_path, sensor, *tofs, velocity=velocity, velocity_std=velocity * 0 + 0.01))
    assert "changes by -1.5 ± 0.15 m/s along the ray" in page.inner_text("#pixel-note")
    page.select_option("#colour", "velocity")
    red, _, blue = picture(page)[:, 0].T
    assert red[5] > 2 * blue[5] and blue[0] > 2 * red[0] and min(red[10], blue[10]) > 180

    page.evaluate("""() => {
        window.shown = [];
        const note = () => shown.push(document.getElementById('frame').value);
        new MutationObserver(note).observe(document.getElementById('bar'), { childList: true });
    }""")
    page.click("#play")
    page.wait_for_selector("#play:text-is('Play')")
    assert settled(page).evaluate("shown") == ["1", "2", "3", "4"]


@pytest.mark.parametrize("degrees", [None, 50])
def test_a_flat_wall_has_one_colour_and_a_step_in_it_shows(tmp_path, show, degrees):
    camera = degrees and Camera.from_fov((40, 40), degrees)
    across = (torch.arange(40) - camera.cx) / camera.fx if camera else torch.zeros(40)
    depth = 1500 + STD / 10 * torch.randn(40, 40)
    depth[:2] -= 2 * STD
    tof = depth * (1 + across**2 + across[:, None] ** 2).sqrt()
    colours = picture(show(written(tmp_path, Sensor(PERIOD, STD, 0.0, Timing(1e-11), camera), tof)))
    assert colours[2:].std((0, 1)).max() < 20
    assert np.abs(colours[:2].mean((0, 1)) - colours[2:].mean((0, 1))).max() > 100


@pytest.mark.parametrize(("side", "maps", "expected"), [(100, 70, None), (100, 70, 70), (900, 3, 3)])
def test_the_page_stays_small_and_ends_with_the_last_map(tmp_path, side, maps, expected):
    image = PERIOD * torch.rand(side, side)
    frames = PERIOD * torch.rand(4_000_000 // side**2 // 4, side, side)
    snapshot = Snapshot(Sensor(PERIOD, STD), 0, Estimate(*[image] * 4), {"second_tof": image}, photons=frames)
    writer = ReportWriter(tmp_path / "report.html", "", Pulse.gaussian(STD), dict, expected)
    for snapshot.frame in range(1, maps + 1):
        writer.add(Snapshot(**vars(snapshot)))
    writer.close()
    text = (tmp_path / "report.html").read_text("utf-8")
    shown = [
        one["frame"] for one in json.loads(re.search('application/json">(.*?)</script>', text)[1])["maps"]
    ]
    assert len(text.encode()) < 25e6
    assert shown[-1] == maps and len(shown) >= min(maps - 1, 15) and len(set(np.diff(shown[:-1]))) <= 1


def test_a_far_wall_does_not_take_the_colours_of_a_face():
    row, column = np.mgrid[-30:30, -30:30]
    ranges = np.where(np.hypot(row, column) < 20, 500 + 0.1 * (row**2 + column**2), 5000.0)
    scale = plots.range_scale(ranges, 4.0)
    assert scale(539.0) - scale(501.0) > 0.4
    lit = plots.shaded(ranges, 1.0)
    assert lit[20, 20] > lit[30, 30] + 0.1 > lit[40, 40] + 0.2


def test_the_noise_of_a_flat_wall_takes_few_colours():
    ranges = 100 + 0.02 * np.random.default_rng(0).standard_normal((60, 60))
    ranges[:15, :15] = 30
    scale = plots.range_scale(ranges, 4.0)
    assert scale(100.02) - scale(99.98) < 0.08


def test_a_still_scan_gives_one_cloud(tmp_path):
    np.save(tmp_path / "f.npy", cube(step_scene() / 20, 60, 10))
    optics = ["sensor.bin_seconds=1e-10", "sensor.fov_degrees=30", "outputs.ply=true", "model=o3dsp"]
    assert (
        o3dsp("run", tmp_path / "out", "data=recording", f"data.path={tmp_path / 'f.npy'}", *optics, *QUIET)[
            "maps"
        ]
        > 1
    )
    assert len(list((tmp_path / "out" / "ply").iterdir())) == 1


def test_a_moving_camera_shows_its_merged_cloud_its_path_and_the_dense_image(tmp_path, show):
    room = ["data.frames=8", "data.scene.shape=[12,16]", "data.scene.signal=300", "compare=null", "scale=4"]
    o3dsp("run", tmp_path, "experiment=demo", *room, "data.scene.speed=0.25", *ONLY_THE_REPORT)
    result, page = np.load(tmp_path / "result.npz"), show(tmp_path)
    page.select_option("#scene", "merged")
    seen_from_the_last = (np.linalg.inv(result["pose"][-1]) @ result["pose"])[:, :3, 3]
    np.testing.assert_allclose(settled(page).evaluate("cloud.path"), seen_from_the_last, atol=1e-5)
    assert len(points(page)) > 2 * 12 * 16
    page.select_option("#scene", "dense")
    depth = result["dense_depth"][-1]
    assert np.median(points(page)[:, 2]) == pytest.approx(np.nanmedian(depth), abs=0.02)
    assert (
        picture(page, "document.querySelectorAll('#dense-panel canvas')[1].toDataURL()").shape[:2]
        == depth.shape
    )
