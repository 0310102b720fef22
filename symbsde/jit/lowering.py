"""Teach numba the records of records.py and the functions of intrinsics.py."""

import ctypes
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.imputils import lower_builtin, lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import intrinsic, models, register_model

from symbsde.jit import intrinsics
from symbsde.jit.records import Kind

_NUMBERS = {float: types.float64, int: types.int64}


class _RecordPointer(types.Type):
    """`pointer.field` is a field of the record pointed to, and `pointer[k]` points k records further on."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(record.__name__)

    @property
    def key(self) -> Any:
        return self.record


register_model(_RecordPointer)(models.OpaqueModel)


def numba_type(kind: Kind) -> Any:
    if kind.element not in _NUMBERS:
        return _RecordPointer(kind.element)
    return types.CPointer(_NUMBERS[kind.element]) if kind.is_pointer else _NUMBERS[kind.element]


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordPointer

    def generic_resolve(self, pointer: _RecordPointer, name: str) -> Any:
        return numba_type(pointer.record.kinds[name]) if name in pointer.record.kinds else None


@infer_global(operator.getitem)
class _Indexing(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return arguments[0](arguments[0], types.int64) if isinstance(arguments[0], _RecordPointer) else None


def _field(context: Any, builder: Any, record: Any, pointer: Any, name: str) -> Any:
    """A typed pointer to the field, or to the first element of its room."""
    kind = record.kinds[name]
    value = context.get_value_type(numba_type(kind))
    place = builder.gep(pointer, [context.get_constant(types.int64, getattr(record, name).offset)])
    return builder.bitcast(place, value if kind.room else value.as_pointer())


@lower_getattr_generic(_RecordPointer)
def _read(context: Any, builder: Any, kind: _RecordPointer, pointer: Any, name: str) -> Any:
    field = _field(context, builder, kind.record, pointer, name)
    return field if kind.record.kinds[name].room else builder.load(field)


@lower_setattr_generic(_RecordPointer)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    builder.store(values[1], _field(context, builder, signature.args[0].record, values[0], name))


@lower_builtin(operator.getitem, _RecordPointer, types.Integer)
def _index(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    size = context.get_constant(types.int64, ctypes.sizeof(signature.args[0].record))
    return builder.gep(values[0], [builder.mul(values[1], size)])


@intrinsic
def _at(typing: Any, pointer: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, types.int64), emit


@intrinsic
def _call(typing: Any, address: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], k) for k in range(len(arguments))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), emit


@intrinsic
def _subtract_rows(typing: Any, row: Any, others: Any, stride: Any, factors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, other = ir.VectorType(ir.DoubleType(), intrinsics.VECTOR), values[1]
        place = builder.bitcast(values[0], vector.as_pointer())
        total = builder.load(place, align=8)
        for k in range(len(factors)):
            factor, spread = builder.extract_value(values[3], k), vector(None)
            for lane in range(intrinsics.VECTOR):
                spread = builder.insert_element(spread, factor, ir.IntType(32)(lane))
            numbers = builder.load(builder.bitcast(other, vector.as_pointer()), align=8)
            total = builder.fsub(total, builder.fmul(spread, numbers, flags=["contract"]), flags=["contract"])
            other = builder.gep(other, [values[2]])
        builder.store(total, place, align=8)
        return context.get_dummy_value()

    return types.void(row, others, types.int64, factors), emit


@intrinsic
def _acquire(typing: Any, pointer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(values[0], "acquire", 8)

    return types.int64(pointer), emit


@intrinsic
def _release(typing: Any, pointer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(values[1], values[0], "release", 8)
        return context.get_dummy_value()

    return types.void(pointer, types.int64), emit


INTRINSICS: dict[Any, Any] = {
    intrinsics.at: _at,
    intrinsics.call: _call,
    intrinsics.subtract_rows: _subtract_rows,
    intrinsics.acquire: _acquire,
    intrinsics.release: _release,
}
