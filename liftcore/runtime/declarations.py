"""Reads the kernels' parameters, and the structs among them, from their declarations in csrc.

They are thus written down once, for both devices. Each compiler is handed `layout_assertions`, and
so confirms the place and size of every field. setup.py runs this file too, before NumPy is there.
"""

from __future__ import annotations

import ctypes
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

# A wheel carries a copy beside this file; a checkout has the original.
_PACKAGED = Path(__file__).with_name("csrc")
CSRC = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "csrc"

NUMBERS: dict[str, Any] = {
    "bool": ctypes.c_bool,
    "uint8_t": ctypes.c_uint8,
    "int16_t": ctypes.c_int16,
    "int": ctypes.c_int,
    "int32_t": ctypes.c_int32,
    "uint32_t": ctypes.c_uint32,
    "int64_t": ctypes.c_int64,
    "Index": ctypes.c_int64,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
}


class Field(NamedTuple):
    """A kernel's parameter, or a member of a struct."""

    name: str
    type: str  # what a pointer points to; "int" for an enumeration
    pointer: bool
    length: int  # of an array, or 0
    members: tuple[Field, ...]  # if `type` is a struct


class Kernel(NamedTuple):
    block: int  # the threads in a block on a GPU, and 0 on the CPU
    parameters: tuple[Field, ...]


@functools.cache
def text_of(file: str) -> str:
    return (CSRC / file).read_text(encoding="utf-8")


def inlined(file: str, seen: set[str] | None = None) -> str:
    """Return the file with its own headers in the place of their #include. `seen` gains all."""
    seen = set() if seen is None else seen
    if file in seen:
        return ""
    seen.add(file)
    text = text_of(file).replace("#pragma once", "")
    return re.sub(r'(?m)^#include "(.+)"', lambda found: inlined(found[1], seen), text)


def _fields(declaration: str, source: str) -> Iterator[Field]:
    """Read one like "const double *left, *right" or "Index shape[3], pitch"."""
    bare = re.sub(r"\b(const|volatile|__restrict__)\b|std::|&", " ", declaration)
    parts = re.fullmatch(r"\s*([\w:<>]+)([\w\s*,\[\]]*)", bare)
    if parts is None:
        raise TypeError(f"cannot read the declaration {declaration.strip()!r}")
    kind = "int" if f"enum {parts[1]} {{" in source else parts[1]
    members = () if kind in NUMBERS else members_of(kind, source)
    for declarator in parts[2].split(","):
        name, _, length = declarator.strip("* \n]").partition("[")
        yield Field(name, kind, "*" in declarator, int(length or 0), members)


def members_of(struct: str, source: str) -> tuple[Field, ...]:
    """A struct must declare all its data before its first function."""
    start = source.find(f"\nstruct {struct} {{")
    if start < 0:
        return ()
    body = re.sub(r"//.*", "", source[source.index("{", start) + 1 : source.index("\n};", start)])
    statements = body.partition("(")[0].split(";")[:-1]
    return tuple(field for statement in statements for field in _fields(statement, source))


def kernels_in(source: str) -> dict[str, Kernel]:
    """A CPU kernel's last parameter, its Control, is left out."""
    pattern = r"(?m)^LIFTCORE_(?:CPU_KERNEL|KERNEL\((\d+)[^)]*\))\s+(\w+)\(([^)]*)\)"
    found = re.findall(pattern, source)
    kernels = {}
    for block, name, listed in found:
        parts = listed.split(",")[: None if block else -1]
        parameters = tuple(field for part in parts for field in _fields(part, source))
        kernels[name] = Kernel(int(block or 0), parameters)
    return kernels


def from_json(fields: Sequence[Any]) -> tuple[Field, ...]:
    return tuple(Field._make([*own, from_json(members)]) for *own, members in fields)


@functools.cache
def laid_out(name: str, members: tuple[Field, ...], base: Any = ctypes.Structure) -> Any:
    """Return the ctypes class of a struct. Equal declarations get the same class."""

    def type_of(field: Field) -> Any:
        if field.pointer:
            return ctypes.c_void_p
        return laid_out(field.type, field.members, base) if field.members else NUMBERS[field.type]

    fields = [(m.name, type_of(m) * m.length if m.length else type_of(m)) for m in members]
    return type(name, (base,), {"_fields_": fields, "members": {m.name: m for m in members}})


def _claims(fields: Sequence[Field]) -> Iterator[str]:
    for field in fields:
        if field.members:
            layout, struct = laid_out(field.type, field.members), f"liftcore::{field.type}"
            yield f"sizeof({struct}) == {ctypes.sizeof(layout)}"
            for member in field.members:
                place = getattr(layout, member.name)
                yield f"offsetof({struct}, {member.name}) == {place.offset}"
                yield f"sizeof({struct}::{member.name}) == {place.size}"
            yield from _claims(field.members)


def layout_assertions(kernels: dict[str, Kernel]) -> str:
    """Return C++ that compiles only if the kernels' structs are laid out as Python takes them."""
    claims = _claims([field for kernel in kernels.values() for field in kernel.parameters])
    return "".join(f"static_assert({claim});\n" for claim in dict.fromkeys(claims))
