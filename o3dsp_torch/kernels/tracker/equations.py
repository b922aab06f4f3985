"""The tracker's equations, compiled for vectors of pixels from the very text that torch runs."""

import inspect
import math
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

from ...filters.tracker import elementwise
from .. import simd

_PRIMITIVES: dict[Any, Any] = {
    elementwise.where: simd.where,
    elementwise.sqrt: math.sqrt,
    elementwise.log2: simd.log2,
    elementwise.power_of_half: simd.half_to_the,
    elementwise.maximum: simd.maximum,
    elementwise.minimum: simd.minimum,
    elementwise.constant: simd.full,
    elementwise.inverse: simd.inlined(lambda x: 1.0 / x),
    elementwise.clip: simd.inlined(lambda x, low, high: simd.minimum(simd.maximum(x, low), high)),
    elementwise.mul_add: simd.inlined(lambda x, y, z: x * y + z),
}


@cache
def for_lanes(equation: Callable[..., Any]) -> Any:
    """`equation` as an inlined helper, in which every function that it calls is replaced likewise."""
    if equation in _PRIMITIVES:
        return _PRIMITIVES[equation]
    scope = dict(equation.__globals__)
    for name in equation.__code__.co_names:
        value = scope.get(name)
        if inspect.isroutine(value):
            scope[name] = for_lanes(value)
    return simd.inlined(FunctionType(equation.__code__, scope, equation.__name__))
