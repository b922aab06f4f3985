"""The Arduino driver's lines through a pseudo-terminal, and profiles on the node's topics."""

import os
import select
import threading
import time
from contextlib import closing, suppress

import numpy as np
import pytest

from o3dsp_torch import InputError
from o3dsp_torch.cli.config import compose
from o3dsp_torch.cli.main import main
from o3dsp_torch.cli.ros.pipeline import Pipeline
from o3dsp_torch.recordings.live import arduino
from o3dsp_torch.recordings.live.arduino import ArduinoStream

from helpers import QUIET
from robot.bench import Bench, pixels
from sensor_logs import LONG, ROOM, SHORT, arduino_lines, sent, text, tmf_captures

pty, tty = pytest.importorskip("pty"), pytest.importorskip("tty")


class Board:
    """It greets until it hears keys, prints its lines, and is unplugged once they have been read."""

    def __init__(self, port, lines, greeting=b"UART commands\r\n", refuses=b"-"):
        self._near, self._far = pty.openpty()
        tty.setraw(self._far)
        self.port, self.heard, self._refuses = port, b"", refuses
        port.symlink_to(os.ttyname(self._far))
        self.thread = threading.Thread(target=self._serve, args=(greeting, text(lines)), daemon=True)
        self.thread.start()

    def _serve(self, greeting, lines):
        for _ in range(600):
            os.write(self._near, greeting)
            if select.select([self._near], [], [], 0.05)[0]:
                self.heard = os.read(self._near, 99)
                if not self.heard.startswith(self._refuses):
                    break
                os.write(self._near, b"#Err,Mode\r\n")
        with suppress(OSError), open(self._near, "wb", closefd=False) as cable:
            cable.write(lines.encode("latin-1"))
        for _ in range(600):
            time.sleep(0.05)
            if not select.select([self._far], [], [], 0)[0]:
                break
        self.port.unlink()
        os.close(self._far)
        os.close(self._near)


def metres(block):
    return (block[0].argmax(-1).numpy() - 14.4) * LONG


def test_a_run_starts_the_driver_passes_over_torn_lines_and_keeps_its_maps_when_unplugged(tmp_path, capsys):
    lines = arduino_lines(count=7, drift=1.0)[:-9]
    lines[70] = lines[70][:99] + "\xfe" + lines.pop(71)
    board = Board(tmp_path / "port", lines)
    assert (
        main(["run", "data=live", f"data.path={board.port}", "every=1", *QUIET, f"out={tmp_path / 'o'}"]) == 2
    )
    said, ranges = capsys.readouterr(), np.load(tmp_path / "o" / "result.npz")["range"]
    assert (board.heard, len(ranges)) == (b"ezm", 5)
    assert abs(ranges - ROOM).max() < 0.01
    assert said.err.splitlines() == [f"o3dsp run: the serial port {board.port} has gone; check its cable"]
    assert "1 torn lines" in said.out


def test_the_node_waits_for_the_cable_and_starts_the_driver_again(tmp_path, monkeypatch):
    monkeypatch.setattr(arduino, "_RETRY_SECONDS", 0.02)
    first = Board(tmp_path / "port", arduino_lines(count=5))
    parts = Pipeline(compose("ros", ["data=live", f"data.path={first.port}", "input.timeout=0.1"]), dict)
    assert any("input.timeout" in note for note in parts.source.notes)

    def plug_in_again():
        first.thread.join()
        Board(tmp_path / "port", arduino_lines(ROOM + 1, count=1))

    threading.Thread(target=plug_in_again, daemon=True).start()
    with closing(iter(parts.source.chunks())) as blocks:
        found = [metres(next(blocks)) for _ in range(3)]  # those that it started on are stale
    assert abs(np.array(found) - [ROOM, ROOM, ROOM + 1]).max() < 0.04
    assert "has gone" in parts.intake.trouble[1]


@pytest.mark.parametrize(("profile", "keys"), [("tmf8820", b"Ezm"), ("tmf8821", b"Ezm"), ("tmf8828", b"ezm")])
def test_each_sensor_gets_its_own_firmware(tmp_path, profile, keys):
    board = Board(tmp_path / "port", arduino_lines(count=1))
    ArduinoStream(str(board.port), profile=profile)
    assert board.heard == keys


def test_an_unnamed_sensor_that_fails_with_one_firmware_gets_the_other(tmp_path):
    board = Board(tmp_path / "port", arduino_lines(count=1), refuses=b"e")
    assert abs(metres(next(iter(ArduinoStream(str(board.port))))) - ROOM).max() < 0.04
    assert board.heard == b"dEzm"


def test_a_stream_that_changes_its_mode_stops(tmp_path):
    lines = arduino_lines(0.4 * ROOM) + arduino_lines(0.4 * ROOM, width=SHORT)
    (tmp_path / "lines").write_text(text(lines).replace("\n", ""))
    blocks = iter(ArduinoStream(str(tmp_path / "lines")))
    assert abs(metres([next(blocks) for _ in range(4)][-1]) - 0.4 * ROOM).max() < 0.04
    with pytest.raises(InputError, match="from mode long_range to mode short_range"):
        next(blocks)


def test_a_single_capture_before_the_cable_goes_is_kept(tmp_path):
    blocks = iter(ArduinoStream(str(Board(tmp_path / "port", arduino_lines(count=1)).port)))
    assert abs(metres(next(blocks)) - ROOM).max() < 0.04
    with pytest.raises(InputError, match="has gone"):
        next(blocks)


def test_crosstalk_that_a_hand_hid_at_the_start_is_found_later(tmp_path):
    lines = arduino_lines(ROOM * 0 + 0.001, count=3, crosstalk=300_000) + arduino_lines(count=2)
    (tmp_path / "lines").write_text(text(lines))
    blocks = list(ArduinoStream(str(tmp_path / "lines")))
    assert abs(metres(blocks[0])).max() < 0.04
    assert abs(metres(blocks[-1]) - ROOM).max() < 0.04


def test_a_port_that_gives_no_histograms_says_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no such serial port"):
        ArduinoStream(str(tmp_path / "port"))
    distances = [line for line in arduino_lines(count=13) if line.startswith("#Obj")]
    with pytest.raises(InputError, match="distances and no histograms"):
        ArduinoStream(str(Board(tmp_path / "a", distances).port))
    monkeypatch.setattr(arduino, "_PATIENCE_SECONDS", 0.3)
    stranger = Board(tmp_path / "b", [], greeting=b"\xf0\x9c\x80")
    with pytest.raises(InputError, match="data.baud=115200"):
        ArduinoStream(str(stranger.port))
    assert stranger.heard == b""


def test_a_profile_is_all_that_the_node_needs_for_a_topic(monkeypatch):
    unset = dict.fromkeys(["period", "sensor.pulse_std", "sensor.bin_seconds", "sensor.fov_degrees"])
    bench = Bench(monkeypatch, unset | {"sensor.profile": "tmf8820", "sensor.mode": "long_range"})
    for capture in tmf_captures(sent(ROOM), crosstalk=0)[:, 1:].astype(np.float32):
        messages = bench.tick(bench.parts.correct(capture.reshape(1, 3, 3, 128)))
    slope = np.tan(np.radians([[16.5], [16]])) * [-2 / 3, 0, 2 / 3]
    depth = ROOM / np.sqrt(1 + slope[0] ** 2 + slope[1, :, None] ** 2)
    assert abs(pixels(messages["depth/image_rect"]) - depth).max() < 0.01
    with pytest.raises(InputError, match="sensor.profile is for"):
        bench.parts.correct(np.zeros((1, 4, 4, 128), np.float32))
