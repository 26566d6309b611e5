"""Radiance's RGBE pictures, in which the three colours share an exponent."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

SUFFIXES = ".hdr", ".pic", ".rgbe"

RGBE_HEADER = re.compile(
    rb"#\?[^\n]*\n((?:[^\r\n][^\n]*\n)*)\r?\n([-+])([XY]) (\d{1,9}) ([-+])([XY]) (\d{1,9})\r?\n"
)

# A run of RGBE takes 2 bytes for 127 values of one of a pixel's 4 bytes.
MOST_PIXELS_PER_BYTE = 16


def decode_rgbe(data: bytes) -> NDArray[np.float32]:
    header = RGBE_HEADER.match(data)
    if header is None or header[3] == header[6]:
        raise ValueError("it has no Radiance header, with a line like '-Y 480 +X 640'")
    if re.search(rb"FORMAT=(?!32-bit_rle_rgbe)", header[1]):
        raise ValueError("its FORMAT is not 32-bit_rle_rgbe")
    lines, length, position = int(header[4]), int(header[7]), header.end()
    if not 0 < lines * length <= MOST_PIXELS_PER_BYTE * (len(data) - position):
        raise ValueError(f"its header promises {length}x{lines} pixels, which it does not hold")
    packed = np.empty((lines, length, 4), np.uint8)
    for number, line in enumerate(packed, 1):
        try:
            position = _read_line(data, position, line)
        except (IndexError, ValueError):
            raise ValueError(f"it is damaged or cut short at line {number} of {lines}") from None
    values = np.ldexp(packed[..., :3] + np.float32(0.5), packed[..., 3:].astype(np.int32) - 136)
    values[packed[..., 3] == 0] = 0
    for axis, (sign, name) in enumerate((header.group(2, 3), header.group(5, 6))):
        if (sign == b"-") == (name == b"X"):  # its y points upwards
            values = np.flip(values, axis)
    return np.asarray(values if header[3] == b"Y" else values.swapaxes(0, 1), np.float32)


def _read_line(data: bytes, position: int, line: NDArray[np.uint8]) -> int:
    """Return where the next one starts."""
    length = len(line)
    if not (
        8 <= length < 2**15 and data[position : position + 4] == b"\2\2" + length.to_bytes(2, "big")
    ):
        line[:] = np.frombuffer(data, np.uint8, 4 * length, position).reshape(-1, 4)
        if np.all(line[:, :3] == 1, 1).any():
            raise NotImplementedError("it has the old kind of run lengths, which is not read")
        return position + 4 * length
    values, position = bytearray(), position + 4
    while len(values) < 4 * length:
        count = data[position]
        if count > 128:
            values += data[position + 1 : position + 2] * (count - 128)
            position += 2
        else:
            values += data[position + 1 : position + 1 + count]
            position += 1 + count
    line[:] = np.frombuffer(values, np.uint8).reshape(4, length).T
    return position


def encode_rgbe(colours: NDArray[np.floating]) -> bytes:
    """Without run lengths, which are optional. Values are from 0 to 2**127."""
    exponents = np.frexp(colours.max(2, keepdims=True))[1].clip(-127)
    packed = np.dstack([np.ldexp(colours, 8 - exponents), exponents + 128]).astype(np.uint8)
    packed[packed[..., :3].max(2) < 128] = 0
    return (
        b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n\n-Y %d +X %d\n" % colours.shape[:2]
        + packed.tobytes()
    )
