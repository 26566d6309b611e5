"""The most alike vertices of two surfaces, within blocks: see csrc/meshes/likeness.cpp."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from liftcore.meshes.similarity import TURN_WEIGHT, Features
from liftcore.meshes.surface import Indices
from liftcore.runtime.arguments import struct_type
from liftcore.runtime.cpu import Cpu

ComparedSide = struct_type("meshes/likeness.hpp", "ComparedSide")
Comparison = struct_type("meshes/likeness.hpp", "Comparison")


class Blocks(NamedTuple):
    """Lists of one surface's vertices, laid end to end."""

    vertices: Indices
    first: Indices  # where each list starts, and the last one ends

    @classmethod
    def of(cls, lists: Sequence[Indices]) -> Blocks:
        return cls(np.concatenate(lists), np.cumsum([0, *map(len, lists)]))


class Alike(NamedTuple):
    """For each entry of some Blocks."""

    places: Indices  # of its partner, in the other surface's list
    costs: NDArray[np.float32]


def most_alike(
    features: Sequence[Features],
    blocks: Sequence[Blocks],
    extra: NDArray[np.float32] | None = None,
    threads: int = 1,
) -> list[Alike]:
    """Minimise `dissimilarity` plus `extra` in float32, for the source and for the target.

    Leading axes of the features count as further vertices.
    """
    found = [
        Alike(np.empty(len(each.vertices), np.int64), np.empty(len(each.vertices), np.float32))
        for each in blocks
    ]
    source, target = (
        ComparedSide(
            **{name: np.ascontiguousarray(part, "f4") for name, part in rows._asdict().items()},
            **{name: np.asarray(part, "i8") for name, part in lists._asdict().items()},
            partner=alike.places,
            cost=alike.costs,
        )
        for rows, lists, alike in zip(features, blocks, found, strict=True)
    )
    comparison = Comparison(
        source=source,
        target=target,
        blocks=len(blocks[0].first) - 1,
        value_dimensions=features[0].values.shape[-1],
        frame_dimensions=features[0].along.shape[-1],
        extra=None if extra is None else np.ascontiguousarray(extra, "f4"),
        turn_weight=TURN_WEIGHT,
    )
    Cpu(threads).kernels("meshes/likeness").launch("most_alike", comparison)
    return found
