"""What nvcc says about each kernel, in its PTX and in the report of `-Xptxas -v`."""

import re
from typing import NamedTuple


class Parameter(NamedTuple):
    kind: str  # as in PTX: u32, u64, f64, or b8 for a struct
    offset: int
    size: int


def parameters(ptx):
    """Each kernel's parameters, laid out as the driver expects them."""
    kernels = {}
    for name, declarations in re.findall(r"\.entry (\w+)\((.*?)\)", ptx, re.DOTALL):
        kernels[name], end = [], 0
        for declaration in filter(str.strip, declarations.split(",")):
            kind, bits = re.search(r"\.([usfb](\d+))", declaration).groups()
            array = re.search(r"\.align (\d+).*\[(\d+)\]", declaration)
            alignment, size = map(int, array.groups()) if array else [int(bits) // 8] * 2
            kernels[name].append(Parameter(kind, end + -end % alignment, size))
            end = kernels[name][-1].offset + size
    return kernels


def most_threads(ptx):
    """The launch bound of each kernel that has one."""
    return {
        name: int(count)
        for name, count in re.findall(r"\.entry (\w+)\([^)]*\)\s*\.maxntid (\d+)", ptx)
    }


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int


def resources(report):
    def total(pattern, text):
        return sum(map(int, re.findall(rf"(\d+) {pattern}", text)))

    patterns = "registers", "bytes smem", "bytes stack frame", "bytes spill"
    return {
        section.partition("'")[0]: Resources(*(total(pattern, section) for pattern in patterns))
        for section in report.split("Compiling entry function '")[1:]
    }
