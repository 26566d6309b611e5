"""Where solvers run. A back end owns buffers, runs iterations and evaluates; it decides nothing."""

from __future__ import annotations

import re


def select_device(device: object) -> str:
    """Return the device that a `device` argument stands for."""
    if not isinstance(device, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", device):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', got {device!r}")
    if device.startswith("cuda"):
        raise RuntimeError(f"device={device!r}: this version has no CUDA back end; use 'cpu'")
    return "cpu"
