"""Chooses the layouts of Lifting's buffers for a device, before anything is allocated."""

from __future__ import annotations

from collections.abc import Sequence

from liftcore.runtime.device import Hardware
from liftcore.solvers.labelling.relaxed_problem import row_order
from liftcore.solvers.lifting import cpu_layouts
from liftcore.solvers.lifting.cpu_layouts import BandLayout, LevelSetLayout
from liftcore.solvers.lifting.cuda_layouts import PatchLayout, StripeLayout


def axis_order(hardware: Hardware, shape: Sequence[int]) -> tuple[int, ...]:
    """Return the axes that act as x, y and z. Those of length one are left out."""
    return (row_order if hardware.on_gpu else cpu_layouts.band_order)(tuple(shape), hardware.lanes)


def message_layout(
    hardware: Hardware, lengths: Sequence[int], labels: int, tabulated: bool = False
) -> BandLayout | StripeLayout:
    if hardware.on_gpu:
        return StripeLayout.of(lengths, labels, tabulated)
    return BandLayout.of(hardware, lengths, labels, tabulated)


def level_set_layout(
    hardware: Hardware, lengths: Sequence[int], labels: int
) -> LevelSetLayout | PatchLayout:
    if hardware.on_gpu:
        return PatchLayout.of(lengths, labels)
    return LevelSetLayout.of(hardware, lengths, labels)
