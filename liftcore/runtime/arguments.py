"""What kernels are given: numbers, buffers and structs, each checked against its declaration."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeVar

from liftcore.runtime import declarations
from liftcore.runtime._marshal import fill, passed
from liftcore.runtime.buffers import Buffer
from liftcore.runtime.declarations import Field

Sums = TypeVar("Sums", bound=type[tuple[float, ...]])


class Struct(ctypes.Structure):
    """A struct of csrc. Its pointers are set to buffers, which it then keeps alive."""

    members: ClassVar[dict[str, Field]]
    _on_gpu: bool | None = None  # where its buffers are, once it has any

    def __init__(self, **values: Any) -> None:
        fill(self, values)

    def __setattr__(self, name: str, value: Any) -> None:
        fill(self, {name: value})

    def replaced(self, **changes: Any) -> Struct:
        copy = type(self).from_buffer_copy(self)
        vars(copy).update(vars(self))
        fill(copy, changes)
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


class Signature:
    """Turns a kernel's arguments into numbers, whose `formats` are those of the struct module.

    A GPU takes a struct as its bytes. The CPU takes it by its address, and all integers in 64 bits.
    """

    def __init__(self, name: str, parameters: Sequence[Field], on_gpu: bool) -> None:
        self._name, self._on_gpu = name, on_gpu
        layouts = [
            p.members and declarations.laid_out(p.type, p.members, Struct) for p in parameters
        ]
        pairs = list(zip(parameters, layouts, strict=True))
        self.formats = [self._format(*pair) for pair in pairs]
        self._references = [
            (place, field, layout)
            for place, (field, layout) in enumerate(pairs)
            if field.pointer or layout
        ]

    def _format(self, field: Field, layout: Any) -> str:
        if field.pointer or (layout and not self._on_gpu):
            return "P"
        if layout:
            return f"{ctypes.sizeof(layout)}s"
        if field.type == "double":
            return "d"
        return "i" if field.type == "int" and self._on_gpu else "q"

    def values(self, arguments: Sequence[Argument]) -> list[object]:
        if len(arguments) != len(self.formats):
            raise TypeError(
                f"{self._name} takes {len(self.formats)} arguments, got {len(arguments)}"
            )
        return passed(arguments, self._references, self._on_gpu, self._name)
