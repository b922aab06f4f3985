import itertools
import threading
import time

import numpy as np
import pytest
import torch

from o3dsp_torch import O3DSP, MapStream

from helpers import PERIOD, STD, assert_same, photons, step_scene

FRAMES, LAYER = photons(step_scene(), 250), O3DSP(PERIOD, STD)


def one_buffer():
    buffer = np.empty((12, 14), np.float32)
    for frame in FRAMES:
        buffer[:] = frame
        yield buffer


@pytest.mark.parametrize("source", [lambda: FRAMES, lambda: FRAMES.split(37), one_buffer])
def test_maps_equal_scans_however_frames_arrive(source):
    stream = MapStream(LAYER, source(), every=100, capacity=16)
    maps, (expected, state) = list(stream), LAYER.scan(FRAMES, every=100)
    assert [shown.frame for shown in maps] == [100, 200, 250]
    assert_same([shown.estimate.tof for shown in maps], [*expected.tof, state.mean])
    assert (
        0
        < stream.latency(0.5)
        <= stream.latency(0.99)
        == pytest.approx(max(shown.latency for shown in maps), rel=0.02)
    )


def test_blocking_holds_the_source_back():
    taken = itertools.count()
    stream = MapStream(LAYER, (FRAMES[0] for _ in taken), every=10, capacity=20)
    for shown in stream:
        time.sleep(0.02)
        if shown.frame == 50:
            break
    assert next(taken) <= 50 + 20 + 2
    assert stream.dropped == 0


def test_dropping_keeps_the_newest_counts_the_rest_and_coasts():
    go_on, done = threading.Event(), threading.Event()

    def source():
        yield FRAMES[:20]
        go_on.wait()
        yield from FRAMES[20:]
        done.set()

    stream, maps = MapStream(LAYER, source(), every=20, capacity=20, overflow="drop"), []
    for shown in stream:
        maps.append(shown)
        go_on.set()
        done.wait()
    assert (stream.dropped, stream.filtered, [shown.frame for shown in maps]) == (210, 40, [20, 240, 250])
    assert_same(stream.state, LAYER.advance(FRAMES[230:], LAYER.coast(LAYER.advance(FRAMES[:20]), 210)))


def test_a_rate_by_the_clock_and_stopping_while_the_source_is_silent():
    def source():
        for frame in FRAMES[:30]:
            time.sleep(0.01)
            yield frame
        stream.stop()
        time.sleep(60)

    stream, began = MapStream(LAYER, source(), rate=20), time.perf_counter()
    maps = list(stream)
    assert 1 <= len(maps) <= 20 * (time.perf_counter() - began) + 2
    assert maps[-1].frame == stream.frame


def test_a_sources_error_arrives_after_its_frames():
    def source():
        yield FRAMES[:5]
        raise OSError("unplugged")

    maps = iter(MapStream(LAYER, source()))
    assert next(maps).frame == 5
    with pytest.raises(OSError, match="unplugged"):
        next(maps)
    with pytest.raises(ValueError, match=r"got \(5,\)"):
        list(MapStream(LAYER, [torch.zeros(5)]))


def test_a_map_comes_on_time_while_the_source_pauses():
    shown = threading.Event()

    def source():
        yield FRAMES[:10]
        assert shown.wait(30)

    for _ in MapStream(LAYER, source(), rate=2):
        shown.set()
    assert shown.is_set()
