"""The portable float map, which Pillow reads in grey only."""

from __future__ import annotations

import math
import re
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

HEADER = re.compile(rb"P([fF])\s+(\d{1,9})\s+(\d{1,9})\s+([-+]?[\d.]+(?:[eE][-+]?\d+)?)(\r\n|\s)")


def decode(data: bytes) -> NDArray[np.float32]:
    """Only the sign of the header's scale counts: Middlebury's files are in pixels despite it."""
    header = HEADER.match(data)
    if not header:
        raise ValueError("its header is not that of a PFM file")
    shape = (int(header[3]), int(header[2])) + (3,) * (header[1] == b"F")
    count, start = math.prod(shape), header.end()
    if header[5] == b"\r\n" and len(data) - start == 4 * count - 1:
        start -= 1  # the line feed is the first byte of the pixels
    if len(data) - start < 4 * count:
        raise ValueError(f"its header promises {4 * count} bytes, but it holds {len(data) - start}")
    pixels = np.frombuffer(data, "<f4" if float(header[4]) < 0 else ">f4", count, start)
    return pixels.reshape(shape)[::-1].astype(np.float32)


def write(file: BinaryIO, image: NDArray[np.floating]) -> None:
    file.write(b"P%c\n%d %d\n-1.0\n" % (b"fF"[image.ndim - 2], image.shape[1], image.shape[0]))
    file.write(image[::-1].astype("<f4").tobytes())
