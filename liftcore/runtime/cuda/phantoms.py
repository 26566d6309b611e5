"""NumPy arrays that describe device memory, so that NumPy works out its views. None is read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class Phantom(np.ndarray):  # type: ignore[type-arg, unused-ignore]
    def __repr__(self) -> str:  # a debugger would read the values
        return f"Phantom({self.shape}, {self.dtype})"

    __str__ = __repr__


class _Description:
    def __init__(self, interface: dict[str, object], owner: object) -> None:
        self.__array_interface__, self._owner = interface, owner


def at(
    pointer: int,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    strides: Sequence[int] | None = None,
    owner: object = None,
) -> NDArray[Any]:
    interface = {"version": 3, "data": (pointer, False), "typestr": np.dtype(dtype).str}
    interface |= {"shape": shape, "strides": (strides and tuple(strides)) or None}
    return np.asarray(_Description(interface, owner)).view(Phantom)


def sliced(phantom: NDArray[Any], index: Any) -> NDArray[Any]:
    parts = index if isinstance(index, tuple) else (index,)
    if not all(p is None or p is ... or isinstance(p, int | np.integer | slice) for p in parts):
        raise TypeError(f"an array on a GPU takes only numbers and slices as indices, got {index}")
    # Without an ellipsis, NumPy would read a single element.
    view: NDArray[Any] = phantom[parts if ... in parts else (*parts, ...)]
    return view
