"""Stands in CUDA_HOME as `nvcc`: runs the real one, and builds the same source for the CPU."""

import hashlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.cuda_emulation import compiler_output

COMPILER = ["g++", "-std=c++17", "-w", "-fPIC", "-fvisibility=hidden", "-fno-gnu-unique"]
FUSING = ["-fexpensive-optimizations", "-ffp-contract=fast"]
if "fma" in Path("/proc/cpuinfo").read_text().split():
    FUSING.append("-mfma")
# The tests' problems are small, so more optimisation would cost far more than it saves. The first
# build fuses multiplications with additions, as nvcc does, and the second does not.
BUILDS = {
    "plain": ["-O1", *FUSING],
    "checked": [
        "-Og",
        "-ffp-contract=off",
        "-fsanitize=thread",
        "--param=tsan-distinguish-volatile=1",
        "--param=tsan-instrument-func-entry-exit=0",
    ],
}

# A module's only variables are its __shared__ ones, so its .bss section is its shared memory.
SPANS = """
extern "C" char __ehdr_start[], __bss_start[], _end[];
EXPORTED const emulation::Span emulated_spans[] = {{__ehdr_start, _end}, {__bss_start, _end}};
"""
SECTION_BOUNDS = "{ local: __bss_start; _end; };"


def kernel_table(ptx, report):
    bounds, resources = compiler_output.most_threads(ptx), compiler_output.resources(report)
    rows = []
    for name, parameters in compiler_output.parameters(ptx).items():
        offsets = "".join(f"{parameter.offset}, " for parameter in parameters)
        size = parameters[-1].offset + parameters[-1].size if parameters else 0
        run = f"const int at[] = {{{offsets}0}}; emulation::call({name}, buffer, at);"
        rows.append(
            f'{{"{name}", [](const char* buffer) {{ {run} }}, {size}, {bounds.get(name, 1024)}, '
            f"{resources[name].shared_bytes}, {resources[name].registers}}},\n"
        )
    table = f"EXPORTED constexpr emulation::Kernel emulated_kernels[] = {{{''.join(rows)} {{}}}};"
    text = f"namespace liftcore {{}} using namespace liftcore;\n{SPANS}{table}"
    return text.replace("EXPORTED", 'extern __attribute__((visibility("default")))')


def as_cpu_source(source, options):
    header = Path(__file__).with_name("device.hpp")
    definitions = [option for option in options if option.startswith(("-D", "-I"))]
    command = [*COMPILER, "-E", "-x", "c++", "-include", header, *definitions, source]
    text = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    text = re.sub(
        r"extern __shared__ (\w+) (\w+)\[\];", r"\1* \2 = (\1*)emulation::dynamic_shared;", text
    )
    return text.replace("__shared__", "static")


def build_for_cpu(text, cubin, work):
    """The driver finds the builds by the copy of the cubin, so that appears last."""
    stem = hashlib.sha256(cubin).hexdigest()[:24]
    (work / "module.ii").write_text(text)
    (work / "module.map").write_text(SECTION_BOUNDS)
    compiles = [
        subprocess.Popen([*COMPILER, *flags, "-c", "module.ii", "-o", f"{name}.o"], cwd=work)
        for name, flags in BUILDS.items()
    ]
    if {process.wait() for process in compiles} != {0}:
        sys.exit("g++ could not build the kernels for the emulation")
    driver = Path(os.environ["LIFTCORE_EMULATED_DRIVER"])
    for name in BUILDS:
        command = ["g++", "-shared", f"{name}.o", driver, "-Wl,--version-script=module.map"]
        subprocess.run([*command, "-o", f"{stem}.{name}.so"], check=True, cwd=work)
    (work / f"{stem}.cubin").write_bytes(cubin)
    for suffix in "plain.so", "checked.so", "cubin":
        (work / f"{stem}.{suffix}").replace(work.parent / f"{stem}.{suffix}")


def main(arguments):
    nvcc = os.environ["LIFTCORE_EMULATED_NVCC"]
    kind = arguments[0].removeprefix("--")
    if kind not in ("cubin", "ptx"):
        os.execv(nvcc, [nvcc, *arguments])
    source = Path(arguments[-1])
    hurry = os.environ["LIFTCORE_EMULATED_HURRY"].split()
    with tempfile.TemporaryDirectory(dir=os.environ["LIFTCORE_EMULATED_MODULES"]) as folder:
        work = Path(folder)
        if kind == "ptx":  # the cubin is needed all the same, for its report
            subprocess.run([nvcc, *arguments], check=True)
            arguments = ["--cubin", *(word.replace("compute_", "sm_") for word in arguments[1:])]
        command = [nvcc, *arguments, *hurry, "--keep", "--keep-dir", work, "-Xptxas", "-v"]
        compiled = subprocess.run(command, stderr=subprocess.PIPE, text=True)
        messages = re.sub(r"(?m)^(ptxas info|\s+\d+ bytes stack frame).*\n", "", compiled.stderr)
        sys.stderr.write(messages)
        if compiled.returncode:
            sys.exit(compiled.returncode)
        table = kernel_table(next(work.glob("*.ptx")).read_text(), compiled.stderr)
        cubin = source.with_suffix(f".{kind}").read_bytes()
        build_for_cpu(as_cpu_source(source, arguments) + table, cubin, work)


if __name__ == "__main__":
    main(sys.argv[1:])
