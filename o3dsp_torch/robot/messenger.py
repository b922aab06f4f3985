"""Which messages a report becomes. It needs no ROS."""

from collections.abc import Callable
from typing import Any

from ..outputs.ros_messages import MessageBuilder
from ..outputs.writer import Sensor
from .perception import Report


class Messenger:
    """Keeps a `MessageBuilder` for the present optics and frame.

    Args:
        builder_for: makes one from a sensor and its optical frame.
        topics: with their types.
    """

    def __init__(
        self,
        builder_for: Callable[[Sensor, str], MessageBuilder],
        topics: dict[str, str],
    ) -> None:
        self.topics, self._builder_for = topics, builder_for
        self.builder: MessageBuilder | None = None
        self._built_for: tuple[Sensor, str] | None = None

    def messages(self, report: Report) -> dict[str, Any]:
        """By topic."""
        if self.builder is None or self._built_for != (report.sensor, report.frame_id):
            self._built_for = report.sensor, report.frame_id
            self.builder = self._builder_for(*self._built_for)
        if not report.is_known:
            return self.builder.unknown(report.stamp)
        scans = {} if report.sight is None else self.builder.scans(report.sight, report.stamp)
        return scans | ({} if report.snapshot is None else self.builder.maps(report.snapshot, report.stamp))
