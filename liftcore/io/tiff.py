"""The pages of a TIFF: by Pillow where it reads them truly, and else by tifffile."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import TiffImagePlugin as tags, UnidentifiedImageError

from liftcore.io import pillow_pages
from liftcore.io.complaints import complaints, unlogged
from liftcore.io.files import optional_module

SUFFIXES = ".tif", ".tiff"

SUBFILE_TYPE, THUMBNAIL = 254, 1
UNSIGNED = 1
GDAL_NODATA = 42113
RGB, PALETTE, CMYK = 2, 3, 5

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


def no_data_value(path: Path) -> float | None:
    """Return the value that GDAL's tag declares as missing, in a file whose pages can be read."""
    try:
        with unlogged("PIL.TiffImagePlugin"), pillow_pages.opened(path) as image:
            text = getattr(image, "tag_v2", {}).get(GDAL_NODATA)
    except UnidentifiedImageError:
        with optional_module(path, "tifffile").TiffFile(path) as file:
            text = file.pages.first.tags.valueof(GDAL_NODATA)
    return None if text is None else float(str(text).strip("\0").replace(",", "."))


def _pillow_is_true(image: Any) -> bool:
    """It mistakes some signs and byte orders, and drops bands, and bits of planar colour."""
    tag = image.tag_v2
    bits, kind = (max(tag.get(key, (1,))) for key in (tags.BITSPERSAMPLE, tags.SAMPLEFORMAT))
    if tag.get(tags.SAMPLESPERPIXEL, 1) > len(image.getbands()) == 1:
        return False
    if kind == UNSIGNED:
        interleaved = tag.get(tags.PLANAR_CONFIGURATION, 1) == 1 and image.mode != "CMYK"
        return bool(bits <= 8 or (bits <= 16 and (interleaved or len(image.getbands()) == 1)))
    return bool(bits > 8 and (tag.prefix == b"II" or tag.get(tags.COMPRESSION, 1) == 1))


def _imagej_pages(description: str) -> int:
    """ImageJ counts them in the description, and lists only the first page of a large stack."""
    counts = dict(re.findall(r"(?m)^(images|channels|slices|frames)=(\d+)", description))
    pages = int(counts.pop("images", 1))
    if sum(int(count) > 1 for count in counts.values()) > 1:
        raise ValueError("it is a hyperstack: save one of its channels and frames")
    return pages


def _with_pillow(path: Path, first_only: bool) -> list[NDArray[Any]] | None:
    pages: list[NDArray[Any]] = []
    image: Any
    try:
        with pillow_pages.opened(path) as image:
            if image.format != "TIFF":
                return [pillow_pages.read_page(path, image)]
            count = 1 if first_only else image.n_frames
            listed = _imagej_pages(str(image.tag_v2.get(tags.IMAGEDESCRIPTION)))
            if listed > count and not first_only:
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
        if (listed := _imagej_pages(first.description)) > len(file.pages):
            if listed * first.nbytes > path.stat().st_size:
                raise OSError(f"its header promises {listed} pages")
            stack = file.series[0].asarray().reshape(listed, *first.shape)
            return [_as_shown(first, pixels) for pixels in stack]
        return [_page(p, path) for p in file.pages if p.index == 0 or not p.is_reduced]


def _page(page: Any, path: Path) -> NDArray[Any]:
    size, parts = path.stat().st_size, list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if any(start + count > size for start, count in parts) or page.nbytes > BEST_COMPRESSION * size:
        raise OSError(f"its header promises {page.nbytes:,} bytes of pixels")
    return _as_shown(page, np.asarray(page.asarray()))


def _as_shown(page: Any, pixels: NDArray[Any]) -> NDArray[Any]:
    pixels, bands = (
        np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels,
        page.samplesperpixel,
    )
    if page.photometric == PALETTE:
        pixels = page.colormap.T[pixels]
    elif page.photometric == CMYK and pixels.dtype.kind == "u" and bands >= 4:
        white = np.iinfo(pixels.dtype).max
        light = white - pixels
        pixels = np.rint(light[..., :3] * (light[..., 3:4] / white)).astype(pixels.dtype)
    elif page.photometric > RGB:
        raise ValueError(f"its {pixels.dtype} colours are neither grey nor RGB")
    elif page.photometric != RGB and bands - any(page.extrasamples) not in (1, 3):
        raise ValueError(f"it has {bands} bands, and only 1 or 3 are read, besides alpha")
    swap, down, across = ORIENTATIONS.get(page.tags.valueof("Orientation"), (0, 1, 1))
    return (pixels.swapaxes(0, 1) if swap else pixels)[::down, ::across]
