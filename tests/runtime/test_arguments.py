"""What a kernel is given is checked against its declaration, field by field."""

import gc
import subprocess
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from liftcore.runtime import declarations
from liftcore.runtime.arguments import Struct, struct_type, written_by
from liftcore.runtime.buffers import DeviceArray
from liftcore.runtime.cpu import Cpu
from liftcore.runtime.cuda import sources

HEADER = "stereo/cost_math.hpp"
Picture = struct_type(HEADER, "Picture")
PLANES = np.zeros((5, 2, 4), np.float32)
ON_GPU = DeviceArray(None, 256, PLANES.shape, np.float32, None)


def weigh(picture=None, weights=None):
    picture = Picture(planes=PLANES, height=2, width=4) if picture is None else picture
    weights = np.zeros((2, 2, 4), np.uint8) if weights is None else weights
    Cpu(1).kernels("stereo/pictures").launch("weigh_edges", picture, np.full(256, 7, "u1"), weights)
    return weights


def test_right_arguments_reach_the_kernel():
    assert weigh()[:, 0, 0].tolist() == [7, 7]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Picture(hieght=2), AttributeError, "Picture has no field 'hieght'"),
        (lambda: Picture(planes=PLANES.astype(float)), TypeError, "planes must hold float"),
        (lambda: Picture(planes=PLANES.T), ValueError, "C-contiguous"),
        (lambda: Picture(planes=PLANES.ctypes.data), TypeError, "planes must be a buffer of float"),
        (lambda: weigh(weights=np.ones(16, np.int32)), TypeError, "weights must hold uint8"),
        (
            lambda: weigh(weights=DeviceArray(None, 256, (16,), np.uint8, None)),
            TypeError,
            "weights must be in the memory of the CPU",
        ),
        (
            lambda: weigh(Picture(planes=ON_GPU)),
            TypeError,
            "picture must be in the memory of the CPU",
        ),
        (lambda: weigh(struct_type(HEADER, "Features")()), TypeError, "picture must be a Picture"),
        (lambda: Cpu(1).kernels("stereo/cost").launch("fill_stereo_cost"), TypeError, "takes 7"),
        (lambda: Cpu(1).kernels("stereo/cost").launch("none"), LookupError, "0 CPU kernels"),
        (lambda: struct_type(HEADER, "None"), TypeError, "declares no struct None"),
        (lambda: sources.source_of(sources.Variant.of("stereo/cost", AXES=2)), LookupError, "AXES"),
    ],
)
def test_a_mistake_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    ("edited", "message"),
    [
        ("Index width, height;", "the order of its fields"),
        ("Index height;\n  double width;", "width"),
    ],
)
def test_a_header_that_changed_after_the_build_is_noticed(edited, message):
    """Both edits keep the struct's size."""
    source = declarations.inlined(HEADER).replace("Index height, width;", edited)
    changed = declarations.laid_out("Picture", declarations.members_of("Picture", source), Struct)
    with pytest.raises(RuntimeError, match=f"another Picture, which differs in {message}"):
        weigh(changed(planes=PLANES, height=2, width=4))


@pytest.mark.parametrize("edited", ["Index height, width;", "Index width, height;"])
def test_the_cpu_compiler_confirms_each_field(edited):
    kernels = declarations.kernels_in(declarations.inlined("stereo/pictures.cpp"))
    source = declarations.inlined(HEADER).replace("Index height, width;", edited)
    done = subprocess.run(
        ["c++", "-std=c++17", "-fsyntax-only", "-x", "c++", "-"],
        input=f"#include <cstddef>\n{source}{declarations.layout_assertions(kernels)}",
        capture_output=True,
        text=True,
    )
    assert (done.returncode == 0) == (edited == "Index height, width;"), done.stderr


def test_sums_must_have_the_fields_of_their_struct():
    class Picture(NamedTuple):
        planes: float
        width: float
        height: float

    with pytest.raises(TypeError, match="Picture differs"):
        written_by(HEADER)(Picture)


def test_a_struct_and_its_copies_keep_their_buffers():
    planes = PLANES.copy()
    alive, copy = weakref.ref(planes), Picture(planes=planes).replaced(height=2)
    del planes
    gc.collect()
    assert alive() is not None
    copy.planes = None
    assert alive() is None
