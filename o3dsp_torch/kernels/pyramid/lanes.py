"""Operations across the lanes of one vector. It holds `GROUPS` rows of eight memories."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from ..simd import LANES, Lanes, Vector, address_of, inlined, intrinsic, load, spread, store

GROUPS = LANES // 8
_INT = ir.IntType(32)


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Lanes from `LANES` on are zeros."""
    return builder.shuffle_vector(
        vector, ir.Constant(vector.type, None), ir.Constant(ir.VectorType(_INT, LANES), order)
    )


@intrinsic
def earlier(_: Any, vector: Any) -> Any:
    """Each lane's predecessor in its row. The first has 0."""
    return vector(vector), lambda context, builder, sig, args: _shuffled(
        builder, args[0], [k - 1 if k % 8 else LANES for k in range(LANES)]
    )


@intrinsic
def _rows(_: Any, first: Any, second: Any) -> Any:
    order = ir.Constant(ir.VectorType(_INT, LANES), [k if k < 8 else LANES + k - 8 for k in range(LANES)])
    return first(first, second), lambda context, builder, sig, args: builder.shuffle_vector(*args, order)


@inlined
def load_rows(array: Any, first: int, second: int) -> Vector:
    """Eight elements from `first` on, and from `second` on if a vector has room."""
    return _rows(load(array, first), load(array, second))


@inlined
def spread_rows(array: Any, first: int, second: int) -> Vector:
    return _rows(spread(array, first), spread(array, second))


def _reduction(span: int, combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduced(_: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            value, step = args[0], span // 2
            while step:
                other = _shuffled(builder, value, [k ^ step for k in range(LANES)])
                value, step = combine(builder, value, other), step // 2
            return value

        return vector(vector), lower

    return reduced


# In every lane: the largest of its row, and the sum of the whole vector.
largest = _reduction(8, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
total = _reduction(LANES, lambda builder, x, y: builder.fadd(x, y))


@inlined
def get(work: Any, row: int) -> Vector:
    return load(work, row * LANES)


@inlined
def put(work: Any, row: int, value: Vector) -> None:
    store(work, row * LANES, value)


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A bit for each lane that is set."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), lower


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    return number(number), lambda context, builder, sig, args: builder.cttz(args[0], ir.IntType(1)(1))


@intrinsic
def load_four(_: Any, array: Any, index: Any) -> Any:
    """Four elements from `index` on, over and over. Unchecked."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        four = ir.VectorType(context.get_value_type(array.dtype), 4)
        loaded = builder.load(
            builder.bitcast(address_of(context, builder, sig, args), four.as_pointer()), align=4
        )
        return _shuffled(builder, loaded, [k % 4 for k in range(LANES)])

    return Lanes(array.dtype)(array, index), lower


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Starts to fetch an element that will soon be read. It may lie beyond the array."""

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = builder.bitcast(address_of(context, builder, sig, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(array, index), lower


@inlined
def prefetch_row(array: Any, start: int, length: int) -> None:
    for at in range(start, start + length, 16):  # floats in a cache line
        prefetch(array, at)
