"""C structs that Python fills in by name, and that kernels read and write by name.

A field, like a kernel's argument, is annotated as one of

    int, float                   a 64-bit number
    Floats, Ints                 a pointer to numbers, given as a contiguous numpy array
    SomeRecord                   a pointer to one record
    Pointer[SomeRecord]          a pointer to several, given by `array_of`
    Annotated[Pointer[...], n]   room for n inside the record itself, at first zero
"""

import ctypes
import functools
import typing
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

T = TypeVar("T")


class Pointer(Protocol[T]):
    def __getitem__(self, index: int) -> T: ...
    def __setitem__(self, index: int, value: T) -> None: ...


Floats = Pointer[float]
Ints = Pointer[int]

_NUMBERS: dict[Any, Any] = {float: ctypes.c_double, int: ctypes.c_int64}
_DTYPES = {float: np.dtype(np.float64), int: np.dtype(np.int64)}
_view: Any = (ctypes.c_char * 0).from_buffer


class Kind(NamedTuple):
    """An annotation, read."""

    element: Any  # int, float or a Record class
    is_pointer: bool
    room: int = 0  # how many elements lie inside the record

    @classmethod
    def of(cls, annotation: Any) -> "Kind":
        if typing.get_origin(annotation) is typing.Annotated:
            pointer, room = typing.get_args(annotation)
            return cls(cls.of(pointer).element, True, room)
        if typing.get_origin(annotation) is Pointer:
            return cls(typing.get_args(annotation)[0], True)
        return cls(annotation, annotation not in _NUMBERS)

    @property
    def ctype(self) -> Any:
        element = _NUMBERS.get(self.element, self.element)
        return element * self.room if self.room else ctypes.c_void_p if self.is_pointer else element

    def describe(self) -> str:
        """Equal texts mean equal layouts in memory."""
        element = self.element.__name__ if self.element in _NUMBERS else self.element.layout
        return f"{element} {self.is_pointer} {self.room}"


def address(target: Any, element: Any) -> int | None:
    """Where an array or a record of `element` lies."""
    if type(target) is not np.ndarray:
        return None if target is None else ctypes.addressof(target)
    if (wanted := _DTYPES.get(element)) is not None and target.dtype is not wanted and target.dtype != wanted:
        raise TypeError(f"an array of {target.dtype} was given for one of {element.__name__}")
    # Several times faster than array.ctypes, and it refuses an array that is not contiguous.
    return ctypes.addressof(_view(target))


_Structure: Any = ctypes.Structure  # its metaclass has no public name


class _RecordType(type(_Structure)):  # type: ignore[misc]
    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        super().__init__(name, bases, namespace)
        if bases != (ctypes.Structure,):
            cls.kinds = {field: Kind.of(annotation) for field, annotation in cls.__annotations__.items()}
            cls._fields_ = [(field, kind.ctype) for field, kind in cls.kinds.items()]
            cls._pointers = {f: k.element for f, k in cls.kinds.items() if k.ctype is ctypes.c_void_p}
            cls.layout = str([(field, kind.describe()) for field, kind in cls.kinds.items()])
            if not cls._pointers:
                cls.__init__ = _Structure.__init__  # type: ignore[misc]


class Record(_Structure, metaclass=_RecordType):
    """Fields that are not given are zero. A record keeps alive whatever it was given to point to."""

    kinds: ClassVar[dict[str, Kind]]
    layout: ClassVar[str]
    _pointers: ClassVar[dict[str, Any]]

    def __init__(self, **values: Any) -> None:
        self._targets: Any = tuple(values.values())
        self._point_to(values)

    def replace(self, **values: Any) -> Self:
        """A copy with these fields changed, which is quicker than giving them all again."""
        copy: Self = type(self).from_buffer_copy(self)
        copy._targets = (self, *values.values())
        if values:
            copy._point_to(values)
        return copy

    def update(self, **values: Any) -> None:
        """Change these fields in place. What an earlier update gave one of them is no longer kept alive."""
        self._updates: dict[str, Any] = getattr(self, "_updates", {}) | values
        self._point_to(values)

    def _point_to(self, values: dict[str, Any]) -> None:
        """Set the fields. Arrays and records among the values are replaced by their addresses."""
        pointers = self._pointers
        for field, target in values.items():
            if target is not None and field in pointers:
                values[field] = address(target, pointers[field])
        _Structure.__init__(self, **values)


def record_type(name: str, fields: dict[str, Any]) -> Any:
    return _RecordType(name, (Record,), {"__annotations__": fields})


def array_of(records: Sequence[T]) -> Pointer[T]:
    """Copies of the records, side by side."""
    array = _array_type(type(records[0]), len(records))(*records)  # type: ignore[arg-type]
    array.originals = records  # and so their targets
    return array


@functools.cache
def _array_type(record: Any, length: int) -> Any:
    return record * length
