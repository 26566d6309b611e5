"""The .cu files as self-contained text, and the kernels' signatures as they declare them."""

from __future__ import annotations

import ctypes
import re
from pathlib import Path
from typing import NamedTuple

from liftcore.runtime import structs

# A wheel carries a copy beside this file; a checkout has the original.
_PACKAGED = Path(__file__).with_name("csrc")
CSRC = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[3] / "csrc"

NVCC_OPTIONS = ["-std=c++17", "--expt-relaxed-constexpr"]

SCALAR_FORMATS = {"Index": "q", "int": "i", "double": "d"}


class Variant(NamedTuple):
    """A file in csrc, with the values of its LIFTCORE_ macros."""

    file: str
    macros: tuple[tuple[str, int], ...] = ()


class Signature(NamedTuple):
    block: int
    formats: list[str]  # as in the struct module


def _inlined(file: str, seen: set[str]) -> str:
    if file in seen:
        return ""
    seen.add(file)
    text = (CSRC / file).read_text(encoding="utf-8").replace("#pragma once", "")
    return re.sub(r'(?m)^#include "(.+)"', lambda found: _inlined(found[1], seen), text)


def source_of(variant: Variant) -> str:
    text = _inlined(variant.file, set())
    macros = [f"#define LIFTCORE_{name} {value}\n" for name, value in (("GPU", 1), *variant.macros)]
    layouts = [structs.layout_assertions(n) for n in structs.BY_NAME if f"struct {n} {{" in text]
    # Only system headers are left. At a literal "#include", PyCUDA would run the preprocessor
    # before each look into its cache.
    return "".join(["#include <cstddef>\n", *macros, text, *layouts]).replace("#incl", "# incl")


def _format_of(parameter: str) -> str:
    if "*" in parameter:
        return "P"
    type_name = parameter.split()[0]
    return SCALAR_FORMATS.get(type_name) or f"{ctypes.sizeof(structs.BY_NAME[type_name])}s"


def signatures(source: str) -> dict[str, Signature]:
    declarations = re.findall(r"LIFTCORE_KERNEL\((\d+)\)\s+(\w+)\(([^)]*)\)", source)
    return {
        name: Signature(int(block), [_format_of(part) for part in parameters.split(",")])
        for block, name, parameters in declarations
    }
