"""What kernels are given: numbers, buffers and structs, each checked against its declaration."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from liftcore.runtime import declarations
from liftcore.runtime.buffers import Buffer, DeviceArray, address_of
from liftcore.runtime.declarations import Field

Sums = TypeVar("Sums", bound=type[tuple[float, ...]])

# A mask is an array of bool in NumPy, and of bytes in C++.
_DTYPES = {name: (np.dtype(kind),) for name, kind in declarations.NUMBERS.items()}
_POINTEES = {**_DTYPES, "uint8_t": (np.dtype(np.uint8), np.dtype(np.bool_))}

_BUFFERS = np.ndarray, DeviceArray
_set_field = ctypes.Structure.__setattr__


class Struct(ctypes.Structure):
    """A struct of csrc. Its pointers are set to buffers, which it then keeps alive."""

    members: ClassVar[dict[str, Field]]
    _on_gpu: bool | None = None  # where its buffers are, once it has any

    def __init__(self, **values: Any) -> None:
        for name, value in values.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        if (field := self.members.get(name)) is None:
            raise AttributeError(f"{type(self).__name__} has no field {name!r}")
        if field.length:
            value = tuple(value)
        if field.pointer or field.members:
            vars(self)[name] = value  # only to keep it alive: the field hides this entry
            value = (
                tuple(self._taken(field, v) for v in value)
                if field.length
                else self._taken(field, value)
            )
        _set_field(self, name, value)

    def _taken(self, field: Field, value: Any) -> object:
        if value is None:
            return None
        vars(self)["_on_gpu"] = _checked_place(field, value, self._on_gpu)
        return address_of(value) if field.pointer else value

    def replaced(self, **changes: Any) -> Struct:
        copy = type(self).from_buffer_copy(self)
        vars(copy).update(vars(self))
        Struct.__init__(copy, **changes)
        return copy


Argument = Buffer | Struct | float | None


def struct_type(file: str, name: str) -> type[Struct]:
    """Return the class of the struct that a file in csrc declares."""
    if file.endswith(".cpp"):
        raise TypeError(f"{name} must move to a header, since a wheel does not hold {file}")
    members = declarations.members_of(name, declarations.inlined(file))
    if not members:
        raise TypeError(f"{file} declares no struct {name}")
    kind: type[Struct] = declarations.laid_out(name, members, Struct)
    return kind


def written_by(file: str) -> Callable[[Sums], Sums]:
    """Check that a named tuple has the fields of the struct of its name, which kernels write."""

    def checked(sums: Any) -> Any:
        members = declarations.members_of(sums.__name__, declarations.text_of(file))
        if sums._fields != tuple(member.name for member in members):
            raise TypeError(f"{sums.__name__} differs from the struct in {file}")
        return sums

    return checked


def _checked_place(field: Field, value: object, on_gpu: bool | None) -> bool | None:
    """Check a buffer or a struct, and return whether it is on a GPU. None stands for either."""
    if isinstance(value, Struct) and type(value).__name__ == field.type:
        found = value._on_gpu
    elif field.pointer and isinstance(value, _BUFFERS):
        found = isinstance(value, DeviceArray)
        if value.dtype not in _POINTEES.get(field.type, (value.dtype,)):
            raise TypeError(f"{field.name} must hold {field.type}, got {value.dtype}")
    else:
        wanted = f"buffer of {field.type}" if field.pointer else field.type
        raise TypeError(f"{field.name} must be a {wanted}, got {type(value).__name__}")
    if found is None:
        return on_gpu
    if on_gpu is not None and found != on_gpu:
        raise TypeError(f"{field.name} must be in the memory of the {'GPU' if on_gpu else 'CPU'}")
    return found


class Signature:
    """Turns a kernel's arguments into numbers, whose `formats` are those of the struct module.

    A GPU takes a struct as its bytes. The CPU takes it by its address, and all integers in 64 bits.
    """

    def __init__(self, name: str, parameters: Sequence[Field], on_gpu: bool) -> None:
        self._name, self._on_gpu = name, on_gpu
        self._parameters = [
            (p, p.members and declarations.laid_out(p.type, p.members, Struct)) for p in parameters
        ]
        self.formats = [self._format(*parameter) for parameter in self._parameters]

    def _format(self, field: Field, layout: Any) -> str:
        if field.pointer or (layout and not self._on_gpu):
            return "P"
        if layout:
            return f"{ctypes.sizeof(layout)}s"
        if field.type == "double":
            return "d"
        return "i" if field.type == "int" and self._on_gpu else "q"

    def values(self, arguments: Sequence[Argument]) -> list[object]:
        if len(arguments) != len(self._parameters):
            raise TypeError(
                f"{self._name} takes {len(self.formats)} arguments, got {len(arguments)}"
            )
        pairs = zip(self._parameters, arguments, strict=True)
        return [self._value(field, layout, argument) for (field, layout), argument in pairs]

    def _value(self, field: Field, layout: Any, argument: Any) -> object:
        if not (field.pointer or layout):
            return argument
        if argument is None and field.pointer:
            return 0
        _checked_place(field, argument, self._on_gpu)
        if not isinstance(argument, Struct):
            return address_of(argument)
        if type(argument) is not layout:
            changed = {name for name, _ in argument.members.items() ^ layout.members.items()}
            raise RuntimeError(
                f"{self._name} was compiled with another {field.type}, which differs in "
                f"{', '.join(sorted(changed)) or 'the order of its fields'}: build liftcore again"
            )
        return bytes(argument) if self._on_gpu else ctypes.addressof(argument)
