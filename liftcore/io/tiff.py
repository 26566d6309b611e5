"""The pages of a TIFF: by Pillow where it reads them truly, and else by tifffile."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import TiffImagePlugin as tags
from PIL import UnidentifiedImageError

from liftcore.io import pillow_pages
from liftcore.io.complaints import complaints, unlogged
from liftcore.io.files import optional_module

SUFFIXES = ".tif", ".tiff"

SUBFILE_TYPE, THUMBNAIL = 254, 1
UNSIGNED, SIGNED, FLOAT = 1, 2, 3

# Deflate, and LZW too, shrink data by less than this.
BEST_COMPRESSION = 4096

# For each EXIF orientation: whether to swap the axes, and then the steps along y and x.
ORIENTATIONS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1)}
ORIENTATIONS |= {6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}


def read_pages(path: Path, first_only: bool = False) -> list[NDArray[Any]]:
    """Each is (height, width) or (height, width, channels). Thumbnails are left out."""
    said: list[str] = []
    try:
        with complaints() as said, unlogged("PIL.TiffImagePlugin"):
            return _with_pillow(path, first_only) or _with_tifffile(path, first_only)
    except (OSError, UserWarning) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(f"it is damaged or cut short ({said[0] if said else error})") from None


def _pillow_is_true(image: Any) -> bool:
    """It mistakes some signs and byte orders, and drops bits of planar colour."""
    tag = image.tag_v2
    bits, kind = (max(tag.get(key, (1,))) for key in (tags.BITSPERSAMPLE, tags.SAMPLEFORMAT))
    if kind == UNSIGNED:
        interleaved = tag.get(tags.PLANAR_CONFIGURATION, 1) == 1 and image.mode != "CMYK"
        return bool(bits <= 8 or (bits <= 16 and (interleaved or len(image.getbands()) == 1)))
    return bool(bits > 8 and (tag.prefix == b"II" or tag.get(tags.COMPRESSION, 1) == 1))


def _with_pillow(path: Path, first_only: bool) -> list[NDArray[Any]] | None:
    pages: list[NDArray[Any]] = []
    image: Any
    try:
        with pillow_pages.opened(path) as image:
            if image.format != "TIFF":
                return [pillow_pages.read_page(path, image)]
            count = 1 if first_only else image.n_frames
            # ImageJ lists only the first page of a large stack.
            listed = re.search(r"(?m)^images=(\d+)", str(image.tag_v2.get(tags.IMAGEDESCRIPTION)))
            if listed and int(listed[1]) > count and not first_only:
                return None
            for number in range(count):
                image.seek(number)
                if not _pillow_is_true(image):
                    return None
                if not (pages and image.tag_v2.get(SUBFILE_TYPE, 0) & THUMBNAIL):
                    pages.append(pillow_pages.read_page(path, image))
    except UnidentifiedImageError:
        return None
    return pages


def _with_tifffile(path: Path, first_only: bool) -> list[NDArray[Any]]:
    tifffile = optional_module(path, "tifffile")
    with unlogged("tifffile", raising=True), tifffile.TiffFile(path) as file:
        first = file.pages.first
        if first_only:
            return [_page(first, path)]
        if file.is_imagej and len(file.pages) < file.imagej_metadata.get("images", 1):
            stack = file.series[0].asarray().reshape(-1, *first.shape)
            if len(stack) < file.imagej_metadata["images"]:
                raise OSError(f"it holds {len(stack)} of its images")
            return list(stack)
        return [_page(p, path) for p in file.pages if p.index == 0 or not p.is_reduced]


def _page(page: Any, path: Path) -> NDArray[Any]:
    size, parts = path.stat().st_size, list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if any(start + count > size for start, count in parts) or page.nbytes > BEST_COMPRESSION * size:
        raise OSError(f"its header promises {page.nbytes:,} bytes of pixels")
    pixels = np.asarray(page.asarray())
    pixels = np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels
    swap, down, across = ORIENTATIONS.get(page.tags.valueof("Orientation"), (0, 1, 1))
    return (pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across]
