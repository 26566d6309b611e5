"""What the real nvcc makes of every variant of every kernel, for each generation of GPU."""

import os
import re
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from liftcore.runtime import declarations, machine
from liftcore.runtime.arguments import Signature
from liftcore.runtime.cuda import nvcc as compiler, sources
from liftcore.runtime.declarations import CSRC
from tests.cuda_emulation import compiler_output

ARCHITECTURES = ["sm_75", "sm_80", "sm_90", "sm_120"]
FILES = sorted(path.relative_to(CSRC).as_posix() for path in CSRC.rglob("*.cu"))
VARIANTS = [variant for file in FILES for variant in sources.variants_of(file)]
# All of them take twenty minutes. The last of each kind has the most axes and the widest numbers.
THOROUGH = os.environ.get("LIFTCORE_TEST_ALL_VARIANTS")
if not THOROUGH:
    SIZES = "AXES", "REAL_BYTES", "ENTRY_BYTES", "ORDER"
    KINDS = {(v.file, *(m for m in v.macros if m[0] not in SIZES)): v for v in VARIANTS}
    VARIANTS = list(KINDS.values())
PTX_KINDS = {"P": "u64", "q": "u64", "i": "u32", "d": "f64", "s": "b8"}


def architectures_for(variant):
    turn = VARIANTS.index(variant)
    if not THOROUGH:
        return [ARCHITECTURES[-(turn % 2)]]
    # The shift keeps a width of number from always meeting the same architectures.
    return [ARCHITECTURES[(turn + turn // 4) % 4]] if THOROUGH == "in turn" else ARCHITECTURES


def compile_in(folder, source, architecture):
    folder.mkdir()
    (folder / "kernels.cu").write_text(source)
    nvcc = os.environ.get("LIFTCORE_EMULATED_NVCC") or compiler.find()
    options = [*sources.NVCC_OPTIONS, "--keep", "--Werror=all-warnings", "-Xptxas=-v"]
    command = [nvcc, "--cubin", "-arch", architecture, *options, "kernels.cu"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


def test_no_file_is_left_out():
    on_disk = {path.relative_to(CSRC).as_posix() for path in CSRC.rglob("*.cu")}
    assert {variant.file for variant in VARIANTS} == on_disk


@pytest.mark.parametrize(
    "variant", VARIANTS, ids=lambda v: "-".join(re.findall(r"\w+\.cu|\d", str(v)))
)
def test_no_warning_no_spill_and_the_declared_signatures(variant, tmp_path):
    source = sources.source_of(variant)
    signatures = declarations.kernels_in(source)
    chosen = architectures_for(variant)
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
            formats = Signature(name, signatures[name].parameters, on_gpu=True).formats
            ends = [struct.calcsize("".join(formats[: i + 1])) for i in range(len(formats))]
            assert [(p.kind, p.offset + p.size) for p in parameters] == [
                (PTX_KINDS[form[-1]], end) for form, end in zip(formats, ends, strict=True)
            ], name


def test_a_struct_that_differs_from_its_twin_does_not_compile(tmp_path):
    source = sources.source_of(sources.Variant.of("stereo/cost"))
    swapped = source.replace("Index height, width;", "Index width, height;")
    done = compile_in(tmp_path / "build", swapped, "sm_80")
    assert "static assertion failed" in done.stderr
