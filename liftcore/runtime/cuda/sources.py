"""The variants of the .cu files, each as one self-contained text for nvcc."""

from __future__ import annotations

import functools
import hashlib
import itertools
import re
from typing import NamedTuple

from liftcore.runtime import declarations

NVCC_OPTIONS = ["-std=c++17", "--expt-relaxed-constexpr"]


class Variant(NamedTuple):
    """A file in csrc, with the values of its LIFTCORE_ macros."""

    file: str
    macros: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, unit: str, **macros: int) -> Variant:
        return cls(f"{unit}.cu", tuple((name, int(macros[name])) for name in sorted(macros)))


def variants_of(file: str) -> list[Variant]:
    """Return those that the file declares, in lines like "// Variants: AXES=2,3 REAL_BYTES=4,8"."""
    variants = []
    for line in re.findall(r"(?m)^// Variants: (.+)", declarations.text_of(file)):
        choices = [
            [(name, int(value)) for value in values.split(",")]
            for name, values in sorted(re.findall(r"(\w+)=(\S+)", line))
        ]
        variants += [Variant(file, macros) for macros in itertools.product(*choices)]
    return variants or [Variant(file)]


def all_variants() -> list[Variant]:
    root = declarations.CSRC
    files = sorted(path.relative_to(root).as_posix() for path in root.rglob("*.cu"))
    return [variant for file in files for variant in variants_of(file)]


@functools.cache
def digest() -> str:
    """Changes with any of the sources."""
    files = sorted(path for path in declarations.CSRC.rglob("*") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def source_of(variant: Variant) -> str:
    if variant not in variants_of(variant.file):  # the tests compile the declared ones
        raise LookupError(f"{variant.file} declares no variant {dict(variant.macros)}")
    text = declarations.inlined(variant.file)
    macros = [f"#define LIFTCORE_{name} {value}\n" for name, value in (("GPU", 1), *variant.macros)]
    layouts = declarations.layout_assertions(declarations.kernels_in(text))
    # Only system headers are left. At a literal "#include", PyCUDA would run the preprocessor
    # before each look into its cache.
    return "".join(["#include <cstddef>\n", *macros, text, layouts]).replace("#incl", "# incl")
