"""The node's parts as its settings make them, on a clock that the test moves."""

import copy
from functools import cache
from types import SimpleNamespace

import numpy as np
from omegaconf import OmegaConf

from o3dsp_torch.cli import schema
from o3dsp_torch.cli.config import compose
from o3dsp_torch.cli.ros.pipeline import Pipeline
from o3dsp_torch.robot import intake, perception

TICK = 0.05  # seconds between maps


SENSOR = {"period": 2500, "sensor.pulse_std": 14, "sensor.bin_seconds": 1e-11, "sensor.fov_degrees": 30}


@cache
def defaults(*groups):
    return compose("ros", [*groups, "rate=1000", "input.histograms=null"])


class Bench:
    def __init__(self, monkeypatch, settings=None, *groups):
        self.now = 0.0
        clock = SimpleNamespace(monotonic=lambda: self.now, sleep=lambda _: None)
        for module in (intake, perception):
            monkeypatch.setattr(module, "time", clock)
        config = copy.deepcopy(defaults(*groups))
        for key, value in (SENSOR | (settings or {})).items():
            OmegaConf.update(config, key, value)
        schema.validate(config, schema.Ros)
        self.parts = Pipeline(config, lambda _, **fields: SimpleNamespace(**fields))

    def stamp(self):
        return round(1e9 * self.now)

    def tick(self, photons, position=None):
        """The messages by topic, after these photons and this odometry. None is neither."""
        self.now += TICK
        if position is not None:
            self.parts.track.add(self.stamp(), position, (0, 0, 0, 1))
        if photons is not None:
            self.parts.intake.offer(photons, self.stamp(), "")
        report = self.parts.perception.step(self.stamp)
        assert not self.parts.intake.counts["failures"], self.parts.intake.trouble
        return {} if report is None else self.parts.messenger.messages(report)

    def health(self):
        return self.parts.perception.health()[:2]


def pixels(image):
    return np.asarray(image.data).view("<f4").reshape(image.height, image.width)
