"""What a pyramid's weights were trained for: the widths, rounds and inputs of its networks."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

from ...errors import InputError
from .. import checks

EVIDENCE_VERSION = 1  # rises when an input of the networks changes its meaning
HEADS = 4  # of the attention over the memories
RINGS = 3  # over which messages can go


@dataclass(frozen=True)
class ScorerConfig:
    """One of the two networks that score candidates.

    Args:
        reader: the hidden width of the perceptron that reads a candidate's evidence at one memory.
        recalled: the values that the attention over the memories keeps, as a multiple of 4.
        width: the hidden values of a candidate.
        message: the values that a candidate tells its neighbours.
        rounds: for each round of messages, where they come from: 0, 1 or 2 for 1, 2 or 4 pixels away.
    """

    reader: int
    recalled: int
    width: int
    message: int
    rounds: tuple[int, ...]

    def __post_init__(self) -> None:
        for name in ("reader", "recalled", "width", "message"):
            checks.count(name, getattr(self, name))
        if self.recalled % HEADS:
            raise ValueError(f"recalled must be a multiple of {HEADS}, got {self.recalled}")
        object.__setattr__(self, "rounds", tuple(self.rounds))
        for ring in self.rounds:
            checks.choice("each of rounds", ring, tuple(range(RINGS)))


@dataclass(frozen=True)
class PyramidConfig:
    """The defaults are those of the shipped weights.

    Args:
        first: the small network, whose answers only become proposals.
        second: the network that decides.
        slopes: the second pass's proposals, evidence and messages follow the slopes that the first found.
        own_inputs: how many inputs a subclass gives each candidate, in `PyramidFilter.own_inputs`.
    """

    first: ScorerConfig = ScorerConfig(reader=16, recalled=12, width=16, message=4, rounds=(0, 2, 1))
    second: ScorerConfig = ScorerConfig(reader=48, recalled=28, width=48, message=8, rounds=(0, 1, 2, 1, 0))
    slopes: bool = True
    own_inputs: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.first, ScorerConfig) or not isinstance(self.second, ScorerConfig):
            raise TypeError("first and second must each be a ScorerConfig")
        checks.switch("slopes", self.slopes)
        checks.count("own_inputs", self.own_inputs, 0)


def changed(config: Any, changes: Mapping[str, Any]) -> Any:
    """`config` with the values of a nested mapping, as a checkpoint or Hydra gives them."""
    if not isinstance(changes, Mapping):
        raise InputError(
            f"config needs a {type(config).__name__} or a mapping of its fields, got {changes!r}; "
            "in a shell, put quotes around braces"
        )
    values = {}
    for name, value in changes.items():
        checks.choice("each key of config", name, tuple(field.name for field in fields(config)))
        part = getattr(config, name)
        values[name] = changed(part, value) if is_dataclass(part) and not is_dataclass(value) else value
    return replace(config, **values)
