"""The fused twin of `Refiner.forward`. A lane holds one candidate, and work space is counted in vectors."""

import math
from typing import Any

from numpy import uint64

from ..simd import (
    LANES,
    Vector,
    full,
    half_to_the,
    inlined,
    kernel,
    load,
    log2,
    maximum,
    minimum,
    spread,
    store,
)
from .lanes import get, prefetch_row, put

OUTPUTS = 8  # that a layer computes at once
_SCALES, _WIDTH, _TRAITS, SCORED = 4, 16, 38, 48
# The rows of one memory. Those from its traits to its summary are the inputs of two layers.
_TESTS, _EACH, _SUMMARY, _WEIGHED, _OFFSET, _SURENESS, _MOVED, _BEFORE = 38, 57, 73, 89, 105, 109, 113, 117
_AGE, _NOVELTY, _MEMORY = 121, 122, 123
# The rows of the candidate, which follow those of eight memories.
_HIDDEN = 8 * _MEMORY
_RECALLED = _HIDDEN + SCORED
_INNER, _JUDGED, _OUT, _ROUGH, _LOGITS = (_RECALLED + row for row in (16, 48, 80, 104, 107))
WORK = (_LOGITS + 8 * _SCALES + 1) * LANES
RESULTS = 4 + _WIDTH + 8  # rows: the four numbers, the hidden values and the trust in each memory


@inlined
def _log(x: Vector) -> Vector:
    return log2(x) * math.log(2)


@inlined
def _exp(x: Vector) -> Vector:
    return half_to_the(minimum(x * -math.log2(math.e), 100.0))


@inlined
def _perceptron(layers: tuple[Any, Any], work: Any, source: int, target: int) -> None:
    for turn in range(2):
        table, least = layers[turn], -math.inf if turn else 0.0
        width, start, end = table.shape[1], _INNER if turn else source, target if turn else _INNER
        for j in range(0, width, OUTPUTS):
            a, b, c, d = spread(table, j), spread(table, j + 1), spread(table, j + 2), spread(table, j + 3)
            e = spread(table, j + 4)
            f = spread(table, j + 5)
            g = spread(table, j + 6)
            h = spread(table, j + 7)
            for i in range(len(table) - 1):
                x, k = get(work, start + i), (i + 1) * width + j
                a, b = a + x * spread(table, k), b + x * spread(table, k + 1)
                c, d = c + x * spread(table, k + 2), d + x * spread(table, k + 3)
                e, f = e + x * spread(table, k + 4), f + x * spread(table, k + 5)
                g, h = g + x * spread(table, k + 6), h + x * spread(table, k + 7)
            for k, x in enumerate((a, b, c, d, e, f, g, h)):
                put(work, end + j + k, maximum(x, least))


@inlined
def _softmax(work: Any, count: int) -> None:
    """Of the rows from `_LOGITS` on, in place."""
    most, total = get(work, _LOGITS), full(work, 0.0)
    for row in range(_LOGITS, _LOGITS + count):
        most = maximum(get(work, row), most)
    for row in range(_LOGITS, _LOGITS + count):
        put(work, row, _exp(get(work, row) - most))
        total += get(work, row)
    for row in range(_LOGITS, _LOGITS + count):
        put(work, row, get(work, row) / total)


@inlined
def _take(work: Any, lane: int, row: int, step: int, source: Any, at: int, count: int) -> None:
    for k in range(count):
        work[uint64((row + k * step) * LANES + lane)] = source[uint64(at + k)]


@inlined
def _test(work: Any, own: int) -> None:
    for s in range(_SCALES):
        offset, sureness = get(work, own + _OFFSET + s), get(work, own + _SURENESS + s)
        previous = get(work, own - _MEMORY + _OFFSET + s) if own else full(work, 1e-9)
        before = get(work, own - _MEMORY + _SURENESS + s) if own else full(work, 1e-9)
        put(work, own + _MOVED + s, previous - offset)
        put(work, own + _BEFORE + s, before)
        finer = (get(work, own + _OFFSET + s + 1) - offset) * sureness
        for k, test in enumerate((previous - offset, sureness, (previous - offset) * before, finer)):
            if k < 3 or s < _SCALES - 1:
                put(work, own + _TESTS + k * _SCALES + s, test)
        put(work, own + _TESTS + 4 * _SCALES - 1 + s, offset - get(work, _ROUGH + 1))
    for row in range(own + _TESTS, own + _EACH):
        put(work, row, _log(abs(get(work, row)) + 1.0))


@inlined
def _recall(work: Any, memories: int) -> None:
    for head in range(4):
        gains = full(work, 0.0)
        for m in range(memories):
            gains += get(work, m * _MEMORY + _SUMMARY + head)
            put(work, _LOGITS + m, gains + get(work, m * _MEMORY + _NOVELTY))
        _softmax(work, memories)
        for k in range(head, _WIDTH, 4):
            total = full(work, 0.0)
            for m in range(memories):
                value = maximum(get(work, m * _MEMORY + _EACH + k), 0.0)
                put(work, m * _MEMORY + _EACH + k, value)
                total += value * get(work, _LOGITS + m)
            put(work, _RECALLED + k, total)


@inlined
def _mix(work: Any, memories: int, which: int, results: Any, at: int) -> tuple[Vector, ...]:
    """The means for the range, or for the velocity, and the weight of its one more choice."""
    steps, experts = full(work, 0.0), memories * _SCALES
    value, time, noise, scatter = steps, steps, steps, steps
    for k in range(experts):
        own, s = k // _SCALES * _MEMORY, k % _SCALES
        steps = steps if s else steps + get(work, own + _WEIGHED + 3 * _SCALES + which)
        gain = get(work, own + _WEIGHED + which * _SCALES + s) + steps + get(work, own + _NOVELTY)
        put(work, _LOGITS + k, _log(get(work, own + (_BEFORE if which else _SURENESS) + s)) + 2.0 * gain)
    put(work, _LOGITS + experts, get(work, _JUDGED + _WIDTH + which))
    _softmax(work, experts + 1)
    for k in range(experts):
        own, s, weight = k // _SCALES * _MEMORY, k % _SCALES, get(work, _LOGITS + k)
        noise += weight / (get(work, own + (_BEFORE if which else _SURENESS) + s) + 0.5)
        age = get(work, own + _AGE)
        if which:
            weight /= maximum(age - get(work, own - _MEMORY + _AGE) if own else age, 0.1)
            stretch = get(work, own + _WEIGHED + 2 * _SCALES + s)
            stretch = maximum(stretch, 0.0) + _log(1.0 + _exp(-abs(stretch)))
            value, time = value + weight * get(work, own + _MOVED + s) * stretch, time + weight
        else:
            value += weight * (get(work, own + _OFFSET + s) - get(work, _ROUGH + 1))
            time, scatter = time + weight * age, scatter + weight * get(work, own + _TESTS + s)
            row = (4 + _WIDTH + k // _SCALES) * results.shape[1] + at
            store(results, row, weight + load(results, row) if s else weight)
    rest = get(work, _LOGITS + experts)
    return value, time, noise + rest * _exp(get(work, _ROUGH + 2)), scatter, rest


@kernel
def refine(
    first: int,
    last: int,
    work: Any,
    layers: tuple[tuple[Any, Any], ...],
    items: Any,
    inputs: tuple[Any, ...],
    sizes: tuple[int, ...],
    results: Any,
) -> None:
    """Fills `results` (RESULTS, padded items). The trust in the memories does not yet add up to 1.

    inputs: all flat: the records of `summed` from the first trait on, the scorer's hidden values, its
        (P, K, 3) range, shift and log spread, and each pixel's (2, L) ages and novelty.
    sizes: the memories, the candidates, the length of a record, its step, and the row of its offsets.
    """
    (records, hidden, rough, times), (memories, count, length, step, offsets) = inputs, sizes
    for start in range(first, last, LANES):
        for lane in range(LANES):
            item, later = items[min(start + lane, last - 1)], items[min(start + lane + 2, last - 1)]
            prefetch_row(records, later * length, (offsets + 2 * _SCALES) * step)
            for k in range(_TRAITS + 2 * _SCALES):
                row, at = (k, k) if k < _TRAITS else (_OFFSET + k - _TRAITS, offsets + k - _TRAITS)
                _take(work, lane, row, _MEMORY, records, item * length + at * step, memories)
            for k in range(2):
                _take(work, lane, _AGE + k, _MEMORY, times, (item // count * 2 + k) * memories, memories)
            _take(work, lane, _HIDDEN, 1, hidden, item * SCORED, SCORED)
            _take(work, lane, _ROUGH, 1, rough, item * 3, 3)

        for turn in range(2 * memories + 1):  # one call of the layers, since each copy takes time to compile
            own, source, target = turn % (memories + 1) * _MEMORY, _HIDDEN, _JUDGED
            if turn < memories:
                _test(work, own)
                source, target = own, own + _EACH
            elif turn == memories:
                _recall(work, memories)
            else:
                for k in range(_WIDTH):
                    put(work, own + _SUMMARY + k, get(work, _JUDGED + k))
                source, target = own + _TESTS, own + _WEIGHED
            _perceptron(layers[(turn >= memories) + (turn > memories)], work, source, target)

        for which in range(2):
            for k, mean in enumerate(_mix(work, memories, which, results, start)):
                put(work, _OUT + 5 * which + k, mean)
        mean = get(work, _OUT)
        delay = get(work, _OUT + 1)
        noise = get(work, _OUT + 2)
        scatter = get(work, _OUT + 3)
        velocity, blur, still = get(work, _OUT + 5), get(work, _OUT + 7), get(work, _OUT + 9)
        pace = get(work, _OUT + 6) + still / (get(work, (memories - 1) * _MEMORY + _AGE) + 1.0)
        lag, rough_std = minimum(maximum(velocity * delay, -3.0), 3.0), _exp(get(work, _ROUGH + 2))
        facts = velocity / pace, noise, blur, scatter, lag, mean, delay * pace, rough_std, still
        for k, fact in enumerate(facts):
            put(work, _JUDGED + _WIDTH + k, _log(abs(fact) + 1e-3))
        _perceptron(layers[3], work, _JUDGED, _OUT)

        factors = _OUT + _WIDTH
        for row in range(factors + 1, factors + 4):
            put(work, row, _exp(minimum(maximum(get(work, row), -6.5), 5.0)))
        numbers = (
            get(work, _ROUGH) + mean + 2.5 * lag / (1.0 + _exp(minimum(-get(work, factors), 60.0))),
            get(work, factors + 2) + noise * get(work, factors + 1),
            velocity,
            (blur + 0.2 * abs(facts[0])) * pace * get(work, factors + 3),
        )
        for k, number in enumerate(numbers):
            store(results, k * results.shape[1] + start, number)
        for k in range(_WIDTH):
            store(results, (4 + k) * results.shape[1] + start, get(work, _OUT + k))
