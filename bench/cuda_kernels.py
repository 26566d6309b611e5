"""Each CUDA kernel's registers and memory traffic, for a 2-D problem with float32 costs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from bench.measure import median_seconds, print_header, print_row
from liftcore.runtime import declarations
from liftcore.runtime.cuda import sources
from liftcore.runtime.cuda.device import Cuda
from liftcore.runtime.cuda.gpu import Gpu
from liftcore.runtime.cuda.kernels import load_kernels
from liftcore.runtime.cuda.sources import Variant

VARIANTS = [
    Variant.of("labelling/labelling", AXES=2),
    Variant.of("lifting/messages", AXES=2, ENTRY_BYTES=2, TABULATED=0, TRUNCATED=0),
    Variant.of("lifting/level_sets", AXES=2, REAL_BYTES=4),
    Variant.of("stereo/cost"),
    Variant.of("shape_matching/matching"),
    Variant.of("vector_lifting/vector", AXES=2),
    Variant.of("primal_dual/restoration", AXES=2, REAL_BYTES=4),
    Variant.of("nonconvex/diffusion"),
    Variant.of("manifold_tv/manifold", AXES=2, REAL_BYTES=4, ORDER=1),
    Variant.of("mean_curvature/curvature", AXES=2, REAL_BYTES=4),
    Variant.of("multigrid/multigrid", AXES=2, REAL_BYTES=8),
]

# Bytes read plus bytes written, once each, for a cell that the kernel visits. Kernels that are not
# listed touch a few numbers for each pixel, and none for each cell.
BYTES_PER_CELL = {
    "scan_cost": 4,
    "load_messages": 8,
    "widen_messages": 12,  # to 32 bits, in a launch for each axis
    "forward_source": 28,
    "forward_inner": 20,
    "backward_source": 20,
    "backward_inner": 16,
    "backward_sink": 12,
    "load_level_sets": 12,
    "load_duals": 12,
    "step_level_sets": 28,
    "copy_windows": 24,
    "certify_level_sets": 16,
    "fill_stereo_cost": 4,
    # In shape matching a cell is a column, or a row for the last.
    "price_groups": 2,  # many columns share each dual
    "step_matching_columns": 40,
    "step_matching_rows": 32,
    # With several channels a cell is a label of one, and the costs are extra.
    "vector_send": 32,
    "vector_choose": 8,
    "vector_certify_messages": 8,
    "vector_start_duals": 16,
    "vector_start_columns": 16,
    "vector_step_columns": 24,
    "vector_measure_excess": 12,
    "vector_step_duals": 28,
    "vector_settle": 8,
    "vector_certify": 16,
    # In restoration a cell is a value of the image, under TV.
    "restore_primal": 24,
    "restore_dual": 20,
    "restore_certify": 20,
    "diffusion_turn": 32,
    "diffusion_find_flux": 48,
    "diffusion_multiply": 56,
    "diffusion_advance": 56,
    "manifold_primal": 28,
    "manifold_dual": 20,
    "manifold_start": 20,
    "manifold_settle": 12,
    "manifold_certify": 24,
    "curvature_red": 48,
    "curvature_black": 48,
    "curvature_update": 68,
    "curvature_sources": 40,
    "curvature_measure": 36,
    "multigrid_red": 24,
    "multigrid_black": 24,
    "multigrid_residual": 24,
    "multigrid_transfer": 18,
    "multigrid_combine": 32,
}

# For step_columns and step_duals together. Sampled sublabels read 8 more for each corner of a hull.
RELAXATION_BYTES_PER_CELL = {
    "lifting/convex": 56,
    "max_flow/layered": 56,
    "max_flow/two_label": 44,
    "sublabel/sampled": 80,
    "sublabel/quadratic": 92,
}
CONVEX_MESSAGE_BYTES_PER_CELL = 64


def awaited(gpu: Gpu, call: Callable[[], object]) -> Callable[[], object]:
    def call_and_wait() -> None:
        call()
        gpu.synchronize()

    return call_and_wait


def bandwidth(gpu: Gpu) -> float:
    """Return the bytes a second, read plus written, of copying a large array on the device."""
    device = Cuda(gpu)
    source, target = device.zeros(2**29, "u1"), device.zeros(2**29, "u1")
    return (
        2
        * source.nbytes
        / median_seconds(awaited(gpu, partial(target.__setitem__, slice(None), source)), 9)
    )


def print_relaxation_resources(gpu: Gpu) -> None:
    print_header("relaxation", "bytes per cell and iteration", "registers of each kernel")
    for unit, traffic in RELAXATION_BYTES_PER_CELL.items():
        variant = Variant.of(unit, AXES=2, REAL_BYTES=4)
        print_row(unit, traffic, _registers(gpu, variant))
    convex = Variant.of("lifting/messages", AXES=2, ENTRY_BYTES=4, TABULATED=1, TRUNCATED=0)
    print_row("convex messages", CONVEX_MESSAGE_BYTES_PER_CELL, _registers(gpu, convex))


def _registers(gpu: Gpu, variant: Variant) -> str:
    kernels, names = load_kernels(gpu, variant), declarations.kernels_in(sources.source_of(variant))
    return ", ".join(f"{name} {kernels.registers(name)}" for name in names)


def print_resources(gpu: Gpu) -> None:
    print_header("kernel", "threads in a block", "registers", "bytes per cell")
    for variant in VARIANTS:
        kernels = load_kernels(gpu, variant)
        for name, signature in declarations.kernels_in(sources.source_of(variant)).items():
            print_row(name, signature.block, kernels.registers(name), BYTES_PER_CELL.get(name, 0))
