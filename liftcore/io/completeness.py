"""Finds the files that end properly but too soon, whose other rows Pillow would leave blank."""

from __future__ import annotations

import io
import struct
import zlib
from pathlib import Path

from PIL import Image, ImageFile

PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}

# The first column and row of each interlaced pass, and its steps.
ADAM7 = [
    (0, 0, 8, 8),
    (4, 0, 8, 8),
    (0, 4, 4, 8),
    (2, 0, 4, 4),
    (0, 2, 2, 4),
    (1, 0, 2, 2),
    (0, 1, 1, 2),
]

JPEG_END = b"\xff\xd9"


def require_all_pixels(path: Path, image: ImageFile.ImageFile) -> None:
    whole = True
    if image.format == "PNG":
        whole = _png_is_whole(path.read_bytes())
    elif image.format == "JPEG":
        whole = _jpeg_is_whole(path.read_bytes())
    if not whole:
        size = f"{image.width}x{image.height}"
        raise ValueError(f"its header promises {size} pixels, which the file does not hold")


def _png_is_whole(data: bytes) -> bool:
    width, height, bits, kind, _, _, interlaced = struct.unpack_from(">2I5B", data, 16)
    missing = 0
    for x, y, across, down in ADAM7 if interlaced else [(0, 0, 1, 1)]:
        if columns := len(range(x, width, across)):
            missing += len(range(y, height, down)) * (1 - -columns * bits * PNG_CHANNELS[kind] // 8)
    inflater, place = zlib.decompressobj(), 8
    while missing > 0 and place + 8 <= len(data):
        length, name = struct.unpack_from(">I4s", data, place)
        if name == b"IDAT":
            missing -= len(inflater.decompress(data[place + 8 : place + 8 + length], missing))
        place += length + 12
    return missing == 0


def _jpeg_is_whole(data: bytes) -> bool:
    """A decoder that has all its blocks ignores further bytes."""
    body, end, rest = data.rpartition(JPEG_END)
    if not end:
        return True  # Pillow refuses it

    def pixels(padding: bytes) -> bytes:
        with Image.open(io.BytesIO(body + padding + end + rest)) as image:
            return image.tobytes()

    return pixels(b"") == pixels(bytes(range(37, 229, 3)))
