"""The fused twin of `filters.tracker.readout.Readout`, which explains the network.

An image lies flat, as in `voices`. Each stage runs over a span of it and reads only what earlier
stages wrote for other pixels, so threads may share a stage. What a pixel keeps to itself lies in a
block for each vector of pixels.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from ...filters.backends import as_array
from ...filters.tracker import polish
from ...filters.tracker.model import Setting
from ...filters.tracker.readout import (
    BIDS,
    BORROWS,
    DEBATES,
    GOSSIP,
    HEARD,
    MESSAGES,
    NOBODY,
    OUTSHONE,
    POLISHES,
    SEEN,
    WIDTH,
    Candidates,
)
from ...filters.tracker.state import TrackerState
from ...filters.tracker.traits import RIVALS, TRAITS
from ..simd import LANES, full, inlined, kernel, load, maximum, store, where
from ..tiling import Arrays, run_spans
from . import voices
from .dense import apply, output, packed
from .equations import for_lanes
from .evidence import (
    EVIDENCE_ROOM,
    POSITION,
    POSITION_SIZE,
    SHOWN,
    TRAIT,
    TRAIT_SIZE,
    gather_evidence,
    load_position,
    show,
)
from .voices import PLACE, TONE, TONE_VARIANCE, best_bid, hear_axis, neighbour

along, felt, gate, leashed, nearness = map(
    for_lanes, (polish.along, polish.felt, polish.gate, polish.leashed, polish.nearness)
)
placed, precision, say, squash = map(for_lanes, (polish.placed, polish.precision, polish.say, polish.squash))
concluded, dimness_of, outbids = map(for_lanes, (polish.concluded, polish.dimness, polish.outbids))

# A block: the rivals' hidden values, then what `enter` makes of their traits, then their positions.
# After the choice it starts with the winner's hidden values, those that it entered with, and its position.
_HIDDEN = WIDTH * LANES
_KNOWN, _POSITIONS = RIVALS * _HIDDEN, 2 * RIVALS * _HIDDEN
_BLOCK = _POSITIONS + RIVALS * POSITION_SIZE
_INPUT = (WIDTH + HEARD) * LANES
# Planes that neighbours see after the choice.
_TOF, _BACKING, _MERIT = range(3)
_SAY, _GOSSIP = 1, 2
# Planes of the result, as the fields of `Candidates`.
_RESULT_PLANES = (RIVALS, RIVALS, 1, 1, 1, 1, RIVALS, 1)
_OPTIONS, _LOGITS = 0, RIVALS
_FINAL_TOF, _STD, _SIGNAL, _PRESENCE, _REAL = range(2 * RIVALS, 2 * RIVALS + 5)
_FINAL_BACKING = _REAL + RIVALS
_COST = 12  # of a stage, in steps of the paper's filter


class Space(NamedTuple):
    grid: np.ndarray
    blocks: np.ndarray
    result: np.ndarray
    margin: int
    size: tuple[int, int]


@inlined
def _copy(target: Any, at: int, step: int, source: Any, start: int, source_step: int, count: int) -> None:
    for k in range(count):
        store(target, at + k * step, load(source, start + k * source_step))


@inlined
def _speak(said: Any, at: int, blocks: Any, block: int) -> None:
    pitch = said.shape[1]
    for rival in range(RIVALS):
        _copy(said, rival * pitch + at, RIVALS * pitch, blocks, block + rival * _HIDDEN, LANES, MESSAGES)


@kernel
def _encode(
    first: int,
    last: int,
    space: Space,
    shown: Any,
    said: Any,
    state: Arrays,
    encode: Any,
    know: Any,
    glints: Any,
    setting: Setting,
) -> None:
    grid, blocks, result, margin, size = space
    work, pitch = np.empty(EVIDENCE_ROOM, grid.dtype), grid.shape[1]
    for index in range(first, last, LANES):
        at, block = margin + index, index // LANES * _BLOCK
        brightness, variance = gather_evidence(work, state, index, grid, shown, at, size, glints, setting)
        store(grid, TONE * pitch + at, brightness)
        store(grid, TONE_VARIANCE * pitch + at, variance)
        for rival in range(RIVALS):
            apply(
                encode, work, TRAIT + rival * TRAIT_SIZE, LANES, blocks, block + rival * _HIDDEN, LANES, 0.0
            )
            apply(
                know,
                work,
                TRAIT + rival * TRAIT_SIZE,
                LANES,
                blocks,
                block + _KNOWN + rival * _HIDDEN,
                LANES,
                -np.inf,
            )
            place = load_position(work, POSITION + rival * POSITION_SIZE).place
            store(grid, (PLACE + rival) * pitch + at, place)
            store(result, (_OPTIONS + rival) * pitch + at, place)
            store(result, (_LOGITS + rival) * pitch + at, -OUTSHONE * load(work, TRAIT + rival * TRAIT_SIZE))
        _copy(blocks, block + _POSITIONS, LANES, work, POSITION, LANES, RIVALS * POSITION_SIZE // LANES)
        _speak(said, at, blocks, block)


@kernel
def _debate(
    first: int, last: int, space: Space, said: Any, saying: Any, table: Any, distance: int, tolerance: float
) -> None:
    grid, blocks, _, margin, size = space
    work = np.empty(RIVALS * _INPUT, grid.dtype)
    for index in range(first, last, LANES):
        at, block = margin + index, index // LANES * _BLOCK
        for axis in range(4):
            hear_axis(
                grid,
                said,
                at,
                axis,
                distance,
                tolerance,
                size,
                work,
                (_HIDDEN + axis * MESSAGES * LANES, LANES, _INPUT),
            )
        for bid in range(-BIDS * LANES, 0, LANES):
            best = best_bid(blocks, block + _HIDDEN + bid, _HIDDEN)
            for rival in range(RIVALS):
                store(work, (rival + 1) * _INPUT + bid, best)
        for rival in range(RIVALS):
            _copy(work, rival * _INPUT, LANES, blocks, block + rival * _HIDDEN, LANES, WIDTH)
            apply(table, work, rival * _INPUT, LANES, blocks, block + rival * _HIDDEN, LANES, 0.0)
        _speak(saying, at, blocks, block)


@inlined
def _winning(blocks: Any, at: int, step: int, second: Any, third: Any) -> Any:
    return where(third, load(blocks, at + 2 * step), where(second, load(blocks, at + step), load(blocks, at)))


@kernel
def _choose(first: int, last: int, space: Space, lent: Any, score: Any, enter: Any, place: Any) -> None:
    grid, blocks, result, margin, _ = space
    work, pitch = np.empty(_HIDDEN + LANES, grid.dtype), grid.shape[1]
    for index in range(first, last, LANES):
        at, block = margin + index, index // LANES * _BLOCK
        for rival in range(RIVALS):
            logit = (_LOGITS + rival) * pitch + at
            store(
                result, logit, load(result, logit) + 3.0 * output(score, 0, blocks, block + rival * _HIDDEN)
            )
            store(
                result, (_REAL + rival) * pitch + at, 3.0 * output(score, 1, blocks, block + rival * _HIDDEN)
            )
        logit, option = _LOGITS * pitch + at, _OPTIONS * pitch + at
        logits = load(result, logit), load(result, logit + pitch), load(result, logit + 2 * pitch)
        places = load(result, option), load(result, option + pitch), load(result, option + 2 * pitch)
        second = outbids(logits[1], places[1], logits[0], places[0])
        best, best_place = where(second, logits[1], logits[0]), where(second, places[1], places[0])
        third = outbids(logits[2], places[2], best, best_place)
        merit = maximum(maximum(logits[0], logits[1]), logits[2])
        for k in range(0, _HIDDEN, LANES):
            store(work, k, _winning(blocks, block + k, _HIDDEN, second, third))
        store(work, _HIDDEN, squash(merit / 3.0))
        apply(enter, work, 0, LANES, blocks, block, LANES, -np.inf)
        for k in range(block, block + _HIDDEN, LANES):
            entered = maximum(load(blocks, k) + _winning(blocks, k + _KNOWN, _HIDDEN, second, third), 0.0)
            store(blocks, k, entered)
            store(blocks, k + _HIDDEN, entered)
        for k in range(block, block + POSITION_SIZE, LANES):
            store(blocks, k + 2 * _HIDDEN, _winning(blocks, k + _POSITIONS, POSITION_SIZE, second, third))
        own = load_position(blocks, block + 2 * _HIDDEN)
        trust, lead, catch_up = (
            output(place, 0, blocks, block),
            output(place, 1, blocks, block),
            output(place, 2, blocks, block),
        )
        store(lent, _TOF * pitch + at, placed(own, trust, lead, catch_up))
        store(lent, _BACKING * pitch + at, own.backing)
        store(lent, _MERIT * pitch + at, merit)


@inlined
def _show(shown: Any, at: int, tof: Any, blocks: Any, block: int) -> None:
    pitch = shown.shape[1]
    store(shown, _TOF * pitch + at, tof)
    store(shown, _SAY * pitch + at, say(load(blocks, block)))
    _copy(shown, _GOSSIP * pitch + at, pitch, blocks, block + LANES, LANES, GOSSIP)


@kernel
def _borrow(
    first: int, last: int, space: Space, lent: Any, lending: Any, distance: int, is_last: bool
) -> None:
    grid, blocks, result, margin, size = space
    pitch = grid.shape[1]
    for index in range(first, last, LANES):
        at = margin + index
        tof, backing, merit = (
            load(lent, at),
            load(lent, _BACKING * pitch + at),
            load(lent, _MERIT * pitch + at),
        )
        best, their_tof, their_backing = full(grid, NOBODY), tof, backing
        for way in range(8):
            other, inside = neighbour(grid, at, way % 4, distance if way < 4 else -distance, size)
            theirs = load(lent, _BACKING * pitch + other)
            dimness = dimness_of(theirs)
            wins = inside & (load(lent, _MERIT * pitch + other) >= 0.0) & (dimness > best)
            best, their_tof = where(wins, dimness, best), where(wins, load(lent, other), their_tof)
            their_backing = where(wins, theirs, their_backing)
        borrows = (merit < 0.0) & (best >= 0.0)
        tof, backing = where(borrows, their_tof, tof), where(borrows, their_backing, backing)
        if is_last:
            store(result, _FINAL_BACKING * pitch + at, backing)
            _show(lending, at, tof, blocks, index // LANES * _BLOCK)
        else:
            store(lending, _TOF * pitch + at, tof)
            store(lending, _BACKING * pitch + at, backing)
            store(lending, _MERIT * pitch + at, where(borrows, 0.0, merit))


@inlined
def _rise(grid: Any, shown: Any, at: int, axis: int, step: int, size: Any) -> Any:
    other, inside = neighbour(grid, at, axis, step, size)
    return where(inside, load(shown, other), 0.0) - load(shown, at), where(
        inside, load(shown, _SAY * shown.shape[1] + other), 0.0
    )


@kernel
def _polish(
    first: int,
    last: int,
    space: Space,
    shown: Any,
    showing: Any,
    mix: Any,
    gates: Any,
    distance: int,
    reach: int,
) -> None:
    grid, blocks, _, margin, size = space
    mass, felt_pull, slopes = _HIDDEN, _HIDDEN + polish.PULLS * LANES, _HIDDEN + 2 * polish.PULLS * LANES
    gossip, pull = slopes + 4 * LANES, _HIDDEN + SEEN * LANES
    work, pitch, zero = np.empty(pull + polish.PULLS * LANES, grid.dtype), grid.shape[1], full(grid, 0.0)
    for index in range(first, last, LANES):
        at, block = margin + index, index // LANES * _BLOCK
        own, tof = load_position(blocks, block + 2 * _HIDDEN), load(shown, at)
        unit = precision(own)
        wide = tight = wide_pull = tight_pull = zero
        for axis in range(4):
            ways = _rise(grid, shown, at, axis, distance, size), _rise(grid, shown, at, axis, -distance, size)
            pair, pair_pull, slope = along(ways[0][0], ways[1][0], ways[0][1], ways[1][1])
            store(work, mass + axis * LANES, pair)
            store(work, pull + axis * LANES, pair_pull)
            store(work, slopes + axis * LANES, slope)
            for rise, weight in ways:
                near, nearer = nearness(rise, weight, 0.5 / unit)
                wide, tight, wide_pull, tight_pull = (
                    wide + near,
                    tight + nearer,
                    wide_pull + near * rise,
                    tight_pull + nearer * rise,
                )
        store(work, mass + 4 * LANES, wide)
        store(work, mass + 5 * LANES, tight)
        store(work, pull + 4 * LANES, wide_pull)
        store(work, pull + 5 * LANES, tight_pull)
        for k in range(polish.PULLS):
            store(work, felt_pull + k * LANES, felt(load(work, pull + k * LANES), unit))
        for k in range(GOSSIP):
            heard = zero
            for way in range(8):
                other, inside = neighbour(grid, at, way % 4, reach if way < 4 else -reach, size)
                heard += where(inside, load(shown, (_GOSSIP + k) * pitch + other), 0.0)
            store(work, gossip + k * LANES, heard * 0.125)
        store(work, gossip + GOSSIP * LANES, felt(tof - (own.centre + own.shift), 2.0 * unit))
        store(work, gossip + (GOSSIP + 1) * LANES, felt(wide_pull, zero + 1.0))

        _copy(work, 0, LANES, blocks, block, LANES, WIDTH)
        apply(mix, work, 0, LANES, blocks, block, LANES, 0.0)
        moved, weight = zero, load(shown, _SAY * pitch + at)
        for k in range(polish.PULLS):
            opened = gate(output(gates, k, blocks, block))
            moved, weight = (
                moved + opened * load(work, pull + k * LANES),
                weight + opened * load(work, mass + k * LANES),
            )
        _show(showing, at, tof + moved / weight, blocks, block)


@kernel
def _conclude(first: int, last: int, space: Space, shown: Any, reflect: Any, conclude: Any) -> None:
    grid, blocks, result, margin, _ = space
    work, pitch = np.empty(_HIDDEN, grid.dtype), grid.shape[1]
    for index in range(first, last, LANES):
        at, block = margin + index, index // LANES * _BLOCK
        apply(reflect, blocks, block, LANES, work, 0, LANES, 0.0)
        spread, signal, presence = (
            output(conclude, 0, work, 0),
            output(conclude, 1, work, 0),
            output(conclude, 2, work, 0),
        )
        own, merit = load_position(blocks, block + 2 * _HIDDEN), best_bid(result, _LOGITS * pitch + at, pitch)
        final = concluded(own, load(shown, at), merit, spread, signal, presence)
        for k in range(4):
            store(result, (_FINAL_TOF + k) * pitch + at, final[k])


class Network(NamedTuple):
    """A read-out's layers, `packed`."""

    encode: np.ndarray
    know: np.ndarray  # the part of `enter` that takes the traits,
    enter: np.ndarray  # and the rest
    debate: list[np.ndarray]
    score: np.ndarray
    place: np.ndarray
    polish: list[np.ndarray]
    gate: list[np.ndarray]
    reflect: np.ndarray
    conclude: np.ndarray

    @classmethod
    def of(cls, readout: Any, dtype: Any) -> "Network":
        def table(layer: Any, residual: bool = False) -> np.ndarray:
            return packed(layer, residual, dtype)

        enter, traits = table(readout.enter), np.s_[1 + WIDTH : 1 + WIDTH + TRAITS]
        return cls(
            table(readout.encode),
            np.concatenate([0 * enter[:1], enter[traits]]),
            np.delete(enter, traits, 0),
            [table(layer, True) for layer in readout.debate],
            table(readout.score),
            table(readout.place),
            [table(layer, True) for layer in readout.polish],
            [table(layer) for layer in readout.gate],
            table(readout.reflect, True),
            table(readout.conclude),
        )


_spaces = threading.local()


def _space_for(size: tuple[int, int], dtype: Any) -> tuple[Space, np.ndarray, np.ndarray]:
    """With two sets of planes that take turns. Each thread keeps its last: fresh memory costs page faults."""
    if getattr(_spaces, "key", None) != (size, dtype):
        blocks = voices.aligned(-(-size[0] * size[1] // LANES) * _BLOCK, dtype)
        result, *turns = (
            voices.planes(n, size, dtype) for n in (_FINAL_BACKING + 1, *[max(MESSAGES * RIVALS, SHOWN)] * 2)
        )
        _spaces.kept = (
            Space(voices.new_grid(size, dtype), blocks, result, voices.margin_of(size[1]), size),
            *turns,
        )
        _spaces.key = size, dtype
    return _spaces.kept


def _read(
    state: TrackerState, size: tuple[int, int], network: Network, glints: Any, setting: Setting
) -> np.ndarray:
    """The fields of `Candidates` as (planes, pixels), from one settled image's flat arrays.

    The next call overwrites them.
    """
    space, now, then = _space_for(size, state.photons.dtype)
    pixels = size[0] * size[1]

    def stage(function: Any, *arguments: Any) -> None:
        run_spans(function, pixels, _COST, space, *arguments)

    show(voices.inside(then, size), state)
    stage(_encode, then, now, tuple(state), network.encode, network.know, glints, setting)
    for table, reach in zip(network.debate, DEBATES, strict=True):
        stage(_debate, now, then, table, *reach)
        now, then = then, now
    stage(_choose, now, network.score, network.enter, network.place)
    for distance in BORROWS:
        stage(_borrow, now, then, distance, distance == BORROWS[-1])
        now, then = then, now
    for mix, gates, reaches in zip(network.polish, network.gate, POLISHES, strict=True):
        stage(_polish, now, then, mix, gates, *reaches)
        now, then = then, now
    stage(_conclude, now, network.reflect, network.conclude)
    return voices.inside(space.result, size)


def candidates(state: TrackerState, network: Network, glints: np.ndarray, setting: Setting) -> Candidates:
    """The read-out of a settled state."""
    like = state.photons
    batch, size = like.shape[:-2].numel(), (like.shape[-2], like.shape[-1])
    fields = [as_array(field).reshape(batch, field.numel() // max(batch, 1)) for field in state]
    result = like.new_empty(sum(_RESULT_PLANES), batch, size[0] * size[1])
    for b in range(batch):
        result.numpy()[:, b] = _read(
            TrackerState._make([field[b] for field in fields]), size, network, glints, setting
        )
    parts = result.view(len(result), *like.shape).split(_RESULT_PLANES)
    return Candidates._make([part[0] if len(part) == 1 else part.movedim(0, -3) for part in parts])
