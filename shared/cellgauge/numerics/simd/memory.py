"""State laid out for the lanes, and moving numbers between lanes and ordinary arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types.containers import StarArgTuple, UniTuple
from numba.extending import models, register_model
from numpy.typing import ArrayLike

from cellgauge.numerics.arrays import Floats, Records
from cellgauge.numerics.simd.lanes import LANES, WIDTH, join, operation, split, widest

_ALIGNMENT = 64

Field = str | tuple[str, *tuple[int, ...]]
"""A name, or a name and a shape. Every value is a float."""
_FIRST_FOUR_TIMES = ir.VectorType(ir.IntType(32), 4)([0] * 4)


class Tiles:
    """A record for each cell, stored WIDTH cells to a tile with each field's values side by side.

    The spare lanes of the last tile repeat the last cell.
    """

    def __init__(self, count: int, fields: Sequence[Field]) -> None:
        self._shapes = {each: () for each in fields if isinstance(each, str)} | {
            each[0]: each[1:] for each in fields if not isinstance(each, str)
        }
        layout = np.dtype([(name, "f8", (*shape, WIDTH)) for name, shape in self._shapes.items()])
        size = -(-count // WIDTH) * layout.itemsize
        memory = np.zeros(size + _ALIGNMENT, np.uint8)
        self.array: Records = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(layout)
        self._count = count

    def __reduce__(self) -> Any:
        """A plain copy of the array would not be aligned."""
        return Tiles, (self._count, [(name, *shape) for name, shape in self._shapes.items()]), self.records()

    def __setstate__(self, records: Records) -> None:
        self.load(records)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> Floats:
        """A copy, with a row for each cell."""
        values = np.moveaxis(self.array[name], -1, 1) if self._shapes[name] else self.array[name]
        return values.copy().reshape(-1, *self._shapes[name])[: self._count]

    def __setitem__(self, name: str, values: ArrayLike) -> None:
        shape, cells = self._shapes[name], np.arange(WIDTH * len(self.array)).clip(max=self._count - 1)
        padded = np.broadcast_to(values, (self._count, *shape))[cells]
        self.array[name] = np.moveaxis(padded.reshape(-1, WIDTH, *shape), 1, -1)

    def records(self, names: Sequence[str] | None = None) -> Records:
        """A copy as an ordinary structured array, which is how state is saved."""
        records = np.empty(self._count, [(name, "f8", self._shapes[name]) for name in names or self._shapes])
        for name in names or self._shapes:
            records[name] = self[name]
        return records

    def load(self, records: Records) -> None:
        """Set the fields that `records` has, from a structured array with a row for each cell."""
        for name in records.dtype.names or ():
            self[name] = records[name]


class _Tile(types.Record):
    @property
    def dtype(self) -> Any:
        """NumPy has no type for the fields, and numba asks only for the size."""
        return np.dtype(f"V{self.size}")

    def can_convert_to(self, context: Any, other: Any) -> None:
        """numba would pass a record off as any other that it begins with, and warn of it."""


register_model(_Tile)(models.RecordModel)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index], inbounds=True)


@operation
def tile(_: Any, tiles: Any, number: Any) -> Any:
    """One element of `Tiles.array`, as a record whose values are lanes."""
    fields: list[Any] = []
    for name, field in tiles.dtype.fields.items():
        shape = field.type.shape[:-1]
        fields.append((name, {"type": types.NestedArray(LANES, shape) if shape else LANES, "offset": field.offset}))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(
            _address(context, builder, tiles, *values), context.get_value_type(signature.return_type)
        )

    return _Tile(fields, tiles.dtype.size, aligned=True)(tiles, types.intp), build


def _lines_in_use(record: Any) -> list[int]:
    """The offsets of a tile's cache lines, but for those above a covariance's diagonal, which is not kept up."""
    lines = set()
    for name, field in record.fields.items():
        for number, index in enumerate(np.ndindex(field.type.shape[:-1])):
            if name != "covariance" or index[0] >= index[1]:
                lines.add((field.offset + 8 * WIDTH * number) // _ALIGNMENT * _ALIGNMENT)
    return sorted(lines)


@operation
def prefetch(_: Any, tiles: Any, number: Any) -> Any:
    """Ask for a tile before it is needed. A filter jumps about within one, so the processor does not foresee it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        start, flag = builder.bitcast(_address(context, builder, tiles, *values), cgutils.voidptr_t), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [start.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for offset in _lines_in_use(tiles.dtype):
            builder.call(function, [builder.gep(start, [flag(offset)]), flag(0), flag(2), flag(1)])

    return types.void(tiles, types.intp), build


@operation
def gather(_: Any, array: Any, index: Any, offset: Any) -> Any:
    """`array.flat[index + offset]`, where `index` holds whole numbers. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, short = _address(context, builder, array, values[0], values[2]), ir.IntType(32)
        if index != LANES:
            return builder.load(builder.gep(start, [builder.fptosi(values[1], short)]))
        places = split(builder, builder.fptosi(values[1], ir.VectorType(short, WIDTH)))
        return join(builder, [builder.load(builder.gep(start, [place])) for place in places])

    return (widest(index)(array, widest(index), types.intp), build) if array.layout == "C" else None


@operation
def blend_four(_: Any, array: Any, index: Any, offsets: Any, weights: Any) -> Any:
    """Four neighbouring fields, each `sum(weight * array.flat[index + offset + field])` over the offsets and weights.

    Each lane loads its four at once, which takes a third of the instructions that `gather` would.
    """
    kind, four = widest(index), ir.VectorType(ir.DoubleType(), 4)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        starts = [_address(context, builder, array, values[0], at) for at in cgutils.unpack_tuple(builder, values[2])]
        shares, short = cgutils.unpack_tuple(builder, values[3]), ir.IntType(32)
        places = builder.fptosi(values[1], ir.VectorType(short, WIDTH) if kind == LANES else short)
        lanes = []
        for lane, place in enumerate(split(builder, places) if kind == LANES else [places]):
            total = None
            for start, share in zip(starts, shares, strict=True):
                fields = builder.load(builder.bitcast(builder.gep(start, [place]), four.as_pointer()), align=8)
                own = builder.extract_element(share, short(lane)) if kind == LANES else share
                spread = builder.shuffle_vector(
                    builder.insert_element(four(ir.Undefined), own, short(0)), four(ir.Undefined), _FIRST_FOUR_TIMES
                )
                term = builder.fmul(fields, spread)
                total = term if total is None else builder.fadd(total, term)
            lanes.append([builder.extract_element(total, short(field)) for field in range(4)])
        fields = [join(builder, list(each)) if kind == LANES else each[0] for each in zip(*lanes, strict=True)]
        return context.make_tuple(builder, signature.return_type, fields)

    count = len(offsets)
    signature = UniTuple(kind, 4)(array, kind, UniTuple(types.intp, count), UniTuple(kind, count))
    return (signature, build) if array.layout == "C" else None


def _each_way(
    context: Any, builder: Any, kind: Any, values: Any, whole: Callable[[Any], Any], part: Callable[[list[Any]], Any]
) -> None:
    """Call `whole` with the address of a tile's lanes in a row of cells, or `part` with each lane's own.

    That is for the last tile, whose lanes past the row's end get the last element's address.
    """
    (array, row, number), long = values[:3], values[2].type
    array = context.make_array(kind)(context, builder, array)
    length, first = builder.extract_value(array.shape, 1), builder.mul(number, long(WIDTH))
    start, last = builder.gep(array.data, [builder.mul(row, length)]), builder.sub(length, long(1))
    with builder.if_else(builder.icmp_signed("<=", builder.add(first, long(WIDTH)), length), likely=True) as ways:
        with ways[0]:
            whole(builder.bitcast(builder.gep(start, [first]), context.get_value_type(LANES).as_pointer()))
        with ways[1]:
            columns = [builder.add(first, long(lane)) for lane in range(WIDTH)]
            part([builder.gep(start, [builder.select(builder.icmp_signed("<", at, last), at, last)]) for at in columns])


@operation
def read(_: Any, array: Any, row: Any, number: Any) -> Any:
    """From an array of (rows, cells), the values of tile `number`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = cgutils.alloca_once(builder, context.get_value_type(LANES))
        _each_way(
            context, builder, array, values,
            lambda address: builder.store(builder.load(address, align=8), lanes),
            lambda addresses: builder.store(join(builder, [builder.load(at) for at in addresses]), lanes),
        )  # fmt: skip
        return builder.load(lanes)

    return (LANES(array, types.intp, types.intp), build) if array.layout == "C" and array.ndim == 2 else None


@operation
def write(_: Any, array: Any, row: Any, number: Any, lanes: Any) -> Any:
    """Store the lanes of tile `number` into a row of an array of (rows, cells)."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _each_way(
            context, builder, array, values,
            lambda address: builder.store(values[3], address, align=8),
            lambda addresses: list(map(builder.store, split(builder, values[3]), addresses)),
        )  # fmt: skip

    return (types.void(array, types.intp, types.intp, LANES), build) if array.layout == "C" else None


@operation
def zeros(_: Any, *shape: Any) -> Any:
    """Lanes on the stack, of a constant shape. Pass them to other functions, but never return them."""
    if not all(isinstance(length, types.IntegerLiteral) for length in shape):
        return None
    kind = types.NestedArray(LANES, tuple(length.literal_value for length in shape))

    def build(context: Any, builder: Any, *_: Any) -> Any:
        array, lanes = context.make_array(kind)(context, builder), context.get_value_type(LANES)
        data = builder.bitcast(
            cgutils.alloca_once(builder, ir.ArrayType(lanes, kind.nitems), zfill=True), lanes.as_pointer()
        )
        lengths, strides = ([cgutils.intp_t(n) for n in numbers] for numbers in (kind.shape, kind.strides))
        return context.populate_array(
            array, data=data, shape=lengths, strides=strides, itemsize=kind.size, meminfo=None
        )._getvalue()

    return kind(StarArgTuple.from_types(shape)), build
