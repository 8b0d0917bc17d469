"""Explicit vectors for Numba kernels. LLVM lowers them to the CPU's own instructions.

A vector takes +, -, * and / with another vector or a number. Loads and stores index the array's
memory as if it were flat, and check no bounds: callers pad their arrays.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

Vec = Any  # a Vector, inside compiled code
# A tile is four of the processor's vectors (eight of NEON's), so that three running sums of tiles stay in registers.
TILE_WIDTH, TILE_HEIGHT = (
    16 if "+avx512f" in (config.CPU_FEATURES or binding.get_host_cpu_features().flatten()) else 8,
    4,
)
_INT = ir.IntType(32)


def _compiler(**options: Any) -> Callable[[Any], Any]:
    def compile_later(function: Any) -> Any:
        try:
            return njit(cache=True, nogil=True, error_model="numpy", **options)(function)
        except RuntimeError:  # Numba found nowhere to write its cache, so each process compiles for itself
            return njit(nogil=True, error_model="numpy", **options)(function)

    return compile_later


kernel = _compiler()
# For hot loops that allocate nothing: it drops the atomic reference counting around inlined calls.
bare_kernel = _compiler(_nrt=False)
inlined = njit(forceinline=True, error_model="numpy", _nrt=False)  # by LLVM: Numba's own inlining is slow to compile


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an empty array that starts on a cache line, so that no whole vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.dtype == types.float32 else ir.DoubleType(), self.lanes)


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _shuffle(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """Change a vector's precision, or repeat a number in every lane."""
    if source == target:
        return value
    if isinstance(source, Vector):
        return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, target.llvm)
    number = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(ir.Constant(target.llvm, ir.Undefined), number, _INT(0))
    return _shuffle(builder, first, first, [0] * target.lanes)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, lanes: int) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), Vector(array_type.dtype, lanes).llvm.as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Load `lanes` neighbouring values. `lanes` must be a compile-time constant."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], lanes.literal_value), align=4)

    return Vector(array.dtype, lanes.literal_value)(array, types.intp, lanes), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        value = _convert(context, builder, args[2], vector, Vector(array.dtype, vector.lanes))
        builder.store(value, _pointer(context, builder, array, args[0], args[1], vector.lanes), align=4)

    return types.void(array, types.intp, vector), emit


def _tile_rows(context: Any, builder: Any, array: Any, args: Any, rows: int = TILE_HEIGHT) -> list[Any]:
    starts = [builder.add(args[1], builder.mul(args[2], args[2].type(row))) for row in range(rows)]
    return [_pointer(context, builder, array, args[0], start, TILE_WIDTH) for start in starts]


def _join(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [_shuffle(builder, a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2])]
    return parts[0]


@intrinsic(prefer_literal=True)
def load_tiles(_: Any, array: Any, index: Any, stride: Any, count: Any) -> Any:
    """Load `count` tiles, each one row below the last and each as one long vector. Shared rows are read once."""
    tiles = types.UniTuple(Vector(array.dtype, TILE_WIDTH * TILE_HEIGHT), count.literal_value)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointers = _tile_rows(context, builder, array, args, TILE_HEIGHT + tiles.count - 1)
        rows = [builder.load(pointer, align=4) for pointer in pointers]
        joined = [_join(builder, rows[top : top + TILE_HEIGHT]) for top in range(tiles.count)]
        return context.make_tuple(builder, tiles, joined)

    return tiles(array, types.intp, types.intp, count), emit


@inlined
def load_tile(array: np.ndarray, index: int, stride: int) -> Vec:
    return load_tiles(array, index, stride, 1)[0]


@intrinsic
def store_tile(_: Any, array: Any, index: Any, stride: Any, tile: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for row, pointer in enumerate(_tile_rows(context, builder, array, args)):
            lanes = range(row * TILE_WIDTH, (row + 1) * TILE_WIDTH)
            builder.store(_shuffle(builder, args[3], args[3], lanes), pointer, align=4)

    return types.void(array, types.intp, types.intp, tile), emit


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Return `value`, a number or a vector, with the precision and length of `model`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _convert(context, builder, args[1], value, model)

    return model(model, value), emit


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return vector.dtype(vector, types.intp), emit


@intrinsic
def quarters(_: Any, vector: Any) -> Any:
    """Split a vector into four shorter ones."""
    size = vector.lanes // 4
    parts = types.UniTuple(Vector(vector.dtype, size), 4)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        starts = range(0, vector.lanes, size)
        values = [_shuffle(builder, args[0], args[0], range(start, start + size)) for start in starts]
        return context.make_tuple(builder, parts, values)

    return parts(vector), emit


def _four_times_as_long(source_lane: Callable[[int, int], int]) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
            lanes = [source_lane(index, vector.lanes) for index in range(4 * vector.lanes)]
            return _shuffle(builder, args[0], args[0], lanes)

        return Vector(vector.dtype, 4 * vector.lanes)(vector), emit

    return apply


repeat_lanes = _four_times_as_long(lambda index, lanes: index // 4)  # a b becomes a a a a b b b b
repeat_vector = _four_times_as_long(lambda index, lanes: index % lanes)  # a b becomes a b a b a b a b


def _llvm_function(name: str) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
            full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
            signature = ir.FunctionType(vector.llvm, [vector.llvm])
            return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), args)

        return vector(vector), emit

    return apply


sqrt, floor = _llvm_function("sqrt"), _llvm_function("floor")


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = args[0]
        while (half := values.type.count // 2) > 0:
            a, b = (_shuffle(builder, values, values, range(start, start + half)) for start in (0, half))
            values = builder.select(builder.fcmp_ordered(">", a, b), a, b)
        return builder.extract_element(values, _INT(0))

    return vector.dtype(vector), emit


@intrinsic
def lanes_above(_: Any, a: Any, b: Any) -> Any:
    """Return a bit for each lane in which a > b, for vectors of fewer than 64 lanes."""

    def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered(">", *args), ir.IntType(a.lanes)), ir.IntType(64))

    return types.int64(a, a), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def where_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(_context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return a(a, a, a, a), emit


def _lanewise(operation: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        result = a if isinstance(a, Vector) else b

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return operation(builder, *(_convert(context, builder, *pair, result) for pair in zip(args, (a, b))))

        return result(a, b), emit

    return apply


def _arithmetic(instruction: str, *symbols: Any) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for symbol in symbols:
        overload(symbol)(
            lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Vector) or isinstance(b, Vector) else None
        )


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
