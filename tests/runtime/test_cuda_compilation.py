"""What the real nvcc makes of every variant of every kernel, for each generation of GPU."""

import ctypes
import os
import re
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from liftcore.runtime import machine, structs
from liftcore.runtime.cuda import discovery, rows, sources
from liftcore.solvers.labelling.relaxed_problem import Model
from liftcore.solvers.lifting import cuda_layouts as layouts
from liftcore.solvers.primal_dual import cuda as restoration
from liftcore.solvers.shape_matching import cuda as shape
from liftcore.solvers.vector_lifting import cuda as vector
from liftcore.tasks.stereo import cuda as stereo
from tests.cuda_emulation import compiler_output

ARCHITECTURES = ["sm_75", "sm_80", "sm_90", "sm_120"]
VARIANTS = [
    *(layouts.labelling_variant(axes) for axes in (1, 2, 3)),
    *(layouts.message_variant(axes, width) for axes in (1, 2, 3) for width in (2, 4, 8)),
    *(layouts.message_variant(axes, width, True) for axes in (1, 2, 3) for width in (4, 8)),
    *(layouts.cell_variant(m, axes, width) for m in Model for axes in (2, 3) for width in (4, 8)),
    *(layouts.surface_variant(axes, width) for axes in (2, 3) for width in (4, 8)),
    *(vector.variant(axes) for axes in (2, 3)),
    *(restoration.variant(axes, width) for axes in (2, 3) for width in (4, 8)),
    restoration.DIFFUSION,
    *(rows.manifold_variant(a, w, order) for a in (2, 3) for w in (4, 8) for order in (1, 2)),
    *(rows.curvature_variant(axes) for axes in (2, 3)),
    *(rows.multigrid_variant(axes) for axes in (2, 3)),
    shape.VARIANT,
    stereo.VARIANT,
]
# All of them take twenty minutes. The last of each kind has the most axes and the widest numbers.
THOROUGH = "LIFTCORE_TEST_ALL_VARIANTS" in os.environ
if not THOROUGH:
    SIZES = "AXES", "REAL_BYTES", "FLOW_BYTES", "ORDER"
    KINDS = {(v.file, *(m for m in v.macros if m[0] not in SIZES)): v for v in VARIANTS}
    VARIANTS = list(KINDS.values())
PTX_KINDS = {"P": "u64", "q": "u64", "i": "u32", "d": "f64", "s": "b8"}


def compile_in(folder, source, architecture):
    folder.mkdir()
    (folder / "kernels.cu").write_text(source)
    nvcc = os.environ.get("LIFTCORE_EMULATED_NVCC") or discovery.find_nvcc()
    options = [*sources.NVCC_OPTIONS, "--keep", "--Werror=all-warnings", "-Xptxas=-v"]
    command = [nvcc, "--cubin", "-arch", architecture, *options, "kernels.cu"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_no_file_is_left_out():
    on_disk = {path.relative_to(sources.CSRC).as_posix() for path in sources.CSRC.rglob("*.cu")}
    assert {variant.file for variant in VARIANTS} == on_disk


@pytest.mark.parametrize(
    "variant", VARIANTS, ids=lambda v: "-".join(re.findall(r"\w+\.cu|\d", str(v)))
)
def test_no_warning_no_spill_and_the_declared_signatures(variant, tmp_path):
    source = sources.source_of(variant)
    signatures = sources.signatures(source)
    chosen = ARCHITECTURES if THOROUGH else [ARCHITECTURES[-(VARIANTS.index(variant) % 2)]]
    with ThreadPoolExecutor(machine.usable_cores()) as pool:
        runs = pool.map(lambda name: compile_in(tmp_path / name, source, name), chosen)
    for architecture, done in zip(chosen, runs, strict=True):
        assert done.returncode == 0, done.stderr
        assert "warning" not in done.stderr.lower()
        resources = compiler_output.resources(done.stderr)
        assert resources.keys() == signatures.keys()
        assert {name: used for name, used in resources.items() if used.spilled_bytes} == {}

        ptx = (tmp_path / architecture / "kernels.ptx").read_text()
        assert compiler_output.most_threads(ptx) == {n: s.block for n, s in signatures.items()}
        for name, parameters in compiler_output.parameters(ptx).items():
            formats = signatures[name].formats
            ends = [struct.calcsize("".join(formats[: i + 1])) for i in range(len(formats))]
            assert [(p.kind, p.offset + p.size) for p in parameters] == [
                (PTX_KINDS[form[-1]], end) for form, end in zip(formats, ends, strict=True)
            ], name


def test_a_struct_that_differs_from_its_twin_does_not_compile(tmp_path, monkeypatch):
    class Swapped(ctypes.Structure):
        _fields_ = tuple(reversed(structs.Picture._fields_))

    monkeypatch.setitem(structs.BY_NAME, "Picture", Swapped)
    done = compile_in(tmp_path / "build", sources.source_of(stereo.VARIANT), "sm_80")
    assert "static assertion failed" in done.stderr
