"""TIFF files through tifffile: plain stacks, ImageJ's hyperstacks, OME-TIFF and GeoTIFF."""

from __future__ import annotations

import dataclasses
import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from liftcore.core.loop import warn_caller
from liftcore.io import colours, geotiff, tiff_scales
from liftcore.io.images import upright
from liftcore.io.library_logs import unlogged
from liftcore.io.raster import Raster, with_alpha_apart
from liftcore.runtime import machine

SUFFIXES = ".tif", ".tiff"

MIN_IS_WHITE, RGB, PALETTE, CMYK, YCBCR, CIELAB = 0, 2, 3, 5, 6, 8
JPEG_COMPRESSIONS = 6, 7

ASSOCIATED_ALPHA = 1
WHITE_POINT, PRIMARIES = 318, 319

# Deflate, and LZW too, shrink data by less than this.
BEST_COMPRESSION = 4096


def read(path: Path, first_only: bool = False) -> Raster:
    """Thumbnails are left out. With `first_only`, so are the later pages of a plain stack."""
    import tifffile

    try:
        with (
            unlogged("tifffile", raising=True),
            np.errstate(all="ignore"),
            tifffile.TiffFile(path) as file,
        ):
            raster, images = _read(file, path, first_only), len(file.series) * file.is_ome
    except (OSError, IndexError, tifffile.TiffFileError) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(f"it is damaged or cut short ({error})") from None
    if images > 1:
        warn_caller(f"{path} holds {images} images, and only the first is read", UserWarning)
    return raster


def _read(file: Any, path: Path, first_only: bool) -> Raster:
    first, series = file.pages.first, file.series[0]
    plain = set(series.axes) <= set("IQYXS") and len(series.axes) <= len(first.axes) + 1
    # Pages that were appended one by one are a series each, but make one stack.
    if plain := plain and not (file.is_ome or file.is_imagej or series.is_truncated):
        pages = (
            [first]
            if first_only
            else [p for p in file.pages if not (p.index and (p.is_reduced or p.is_mask))]
        )
        for number, page in enumerate(pages, 1):
            if page.shape != first.shape:
                raise ValueError(f"page {number} has shape {page.shape}, and page 1 {first.shape}")
        shape, axes = (len(pages), *first.shape), "I" + first.axes
    else:
        pages, shape, axes = list(series), series.shape, series.axes
    _require_whole(file, pages, shape)
    needed = 2 * math.prod(shape) * first.dtype.itemsize if first.dtype else 0
    machine.require_memory(needed, f"reading {path}", "crop it")
    if _needs_libtiff(first):
        stored = np.stack([_by_libtiff(page) for page in pages])
    else:
        stored = np.stack([page.asarray() for page in pages]) if plain else series.asarray()
    values, axes = _as_shown(first, stored.reshape(shape), axes)
    raster = _described(file, values, axes)
    return _with_mask_page(file, tiff_scales.calibrated(raster, file.imagej_metadata or {}, path))


def _needs_libtiff(page: Any) -> bool:
    """tifffile converts YCbCr only within JPEG, and its older releases lack the codes of a fax."""
    import tifffile

    if page.photometric == YCBCR:
        return page.compression not in JPEG_COMPRESSIONS and page.dtype == np.uint8
    return page.bitspersample == 1 and page.compression not in tifffile.TIFF.DECOMPRESSORS


def _by_libtiff(page: Any) -> NDArray[Any]:
    """Return a page in the layout that tifffile would give it, with RGB for YCbCr."""
    import imagecodecs

    data, key = Path(page.parent.filehandle.path).read_bytes(), page.keyframe
    pixels = imagecodecs.tiff_decode(data, index=page.index, asrgb=True)
    # libtiff flips the picture by its orientation, but never swaps its axes.
    stored = upright(pixels[..., :3], (key.tags.valueof("Orientation", 1) - 1) % 4 + 1)
    if key.photometric != YCBCR:
        return np.asarray((stored[..., 0] > 0) != (key.photometric == MIN_IS_WHITE))
    return np.moveaxis(stored, -1, key.axes.index("S"))


def _with_mask_page(file: Any, raster: Raster) -> Raster:
    """GDAL may mark the pixels without data by the zeros of a second page."""
    if len(raster.space) != 2 or file.is_ome or file.is_imagej or len(file.pages) < 2:
        return raster
    page = file.pages[1]
    if not (page.is_mask and page.shape == raster.space) or (known := page.asarray() != 0).all():
        return raster
    mark = np.nan if raster.missing is None else raster.missing
    values = raster.values.astype(
        np.result_type(raster.dtype, np.float32) if np.isnan(mark) else raster.dtype
    )
    values[~known] = mark
    header = {**raster.header, "stored_type": raster.dtype}
    return dataclasses.replace(raster, values=values, missing=mark, header=header)


def _require_whole(file: Any, pages: list[Any], shape: tuple[int, ...]) -> None:
    """tifffile would fill in zeros, or allocate whatever the header asks for."""
    if any(page is None for page in pages):
        raise OSError("some of its planes are missing")
    handles = {page.parent.filehandle for page in pages}
    promised = math.prod(shape) * file.pages.first.bitspersample // 8
    room = sum(handle.size for handle in handles)
    packed = file.pages.first.compression != 1
    # GDAL may leave out the tiles that hold nothing.
    sparse = 0 in file.pages.first.databytecounts
    for page in pages:
        parts = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        beyond = any(start + count > page.parent.filehandle.size for start, count in parts)
        if beyond or len(parts) < math.prod(page.keyframe.chunked):
            room = 0
    if promised > room * (BEST_COMPRESSION if packed or sparse else 2):
        raise OSError(f"its header promises {promised:,} bytes of pixels")


def _as_shown(page: Any, values: NDArray[Any], axes: str) -> tuple[NDArray[Any], str]:
    """Return grey or RGB values, upright and with the samples last."""
    if "S" in axes:
        values, axes = np.moveaxis(values, axes.index("S"), -1), axes.replace("S", "") + "S"
    if page.photometric == PALETTE and not page.parent.is_imagej:  # whose table is for display
        palette = page.colormap.T if values.itemsize > 1 else (page.colormap.T >> 8).astype("u1")
        indices = values[..., 0] if "S" in axes else values
        values, axes = palette[indices.astype(np.intp)], axes.rstrip("S") + "S"
    elif page.photometric == CMYK and values.dtype.kind == "u" and page.samplesperpixel >= 4:
        white = np.iinfo(values.dtype).max
        light = white - values
        values = np.rint(light[..., :3] * (light[..., 3:4] / white)).astype(values.dtype)
    elif page.photometric == CIELAB and values.dtype == np.uint8 and page.samplesperpixel == 3:
        row = Image.frombytes("LAB", (values.size // 3, 1), values.tobytes())
        values = np.array(row.convert("RGB")).reshape(values.shape)
    elif page.photometric > PALETTE and not (
        page.photometric == YCBCR
        and (page.compression in JPEG_COMPRESSIONS or _needs_libtiff(page))
    ):
        raise ValueError(f"its {values.dtype} colours are neither grey nor RGB")
    else:
        if page.bitspersample in (2, 4):
            values = values * np.uint8(255 // (2**page.bitspersample - 1))
        if page.photometric == MIN_IS_WHITE and values.dtype.char in "?B":
            values = ~values
    return upright(values, page.tags.valueof("Orientation"), axes.index("Y"), axes.index("X")), axes


def _chromaticities(page: Any) -> list[float] | None:
    """Return those of floats, which are linear. Whole numbers have a tone curve too."""
    ratios = *page.tags.valueof(PRIMARIES, ()), *page.tags.valueof(WHITE_POINT, ())
    if page.dtype.kind != "f" or len(ratios) != 16 or not all(ratios[1::2]):
        return None
    return list(np.divide(ratios[::2], ratios[1::2]))


def _chromaticity_tags(raster: Raster) -> list[tuple[Any, ...]]:
    """Return them as tifffile takes them. ACES has a negative one, which needs signed ratios."""
    if raster.dtype.kind != "f" or not (numbers := raster.header.get("chromaticities")):
        return []
    ratios = [part for number in numbers for part in (round(number * 10**8), 10**8)]
    kind = "2i" if min(ratios) < 0 else "2I"
    return [(PRIMARIES, kind, 6, ratios[:12], True), (WHITE_POINT, kind, 2, ratios[12:], True)]


def _described(file: Any, values: NDArray[Any], axes: str) -> Raster:
    first = file.pages.first
    spare = tuple(k for k, axis in enumerate(axes) if values.shape[k] == 1 and axis not in "YX")
    values, axes = values.squeeze(spare), "".join(a for k, a in enumerate(axes) if k not in spare)
    axes = re.sub("[^TCZYXS]", "Q", axes)
    if axes.count("Q") == 1 and "Z" not in axes:
        axes = axes.replace("Q", "Z")
    if "S" in axes and first.photometric <= RGB and "C" not in axes:
        alpha = bool(first.extrasamples and first.extrasamples[-1])
        if values.shape[-1] - alpha not in (1, 3):  # the bands of a map, and not only colours
            axes = axes.replace("S", "C")
    own, placed = tiff_scales.facts(file, axes), geotiff.facts(first, "Z" in axes)
    if own.get("spacing") and first.tags.valueof("Orientation", 1) > 4:
        own["spacing"] = (*own["spacing"][:-2], *own["spacing"][:-3:-1])
    header = own["header"] | placed["header"] | colours.primaries_note(_chromaticities(first))
    header["colours_first"] = first.photometric == RGB and axes.endswith("C")
    premultiplied = ASSOCIATED_ALPHA in first.extrasamples
    return with_alpha_apart(values, axes, premultiplied, **own | placed | {"header": header})


def write(path: Path, file: BinaryIO, raster: Raster) -> None:
    """A plain stack cannot say what its pages are, so some need ImageJ's notes or OME-XML."""
    import tifffile

    on_a_map = "geo" in raster.header
    bands = on_a_map and "C" in raster.axes and not raster.has_colour
    if "Q" not in raster.axes and (bands or not raster.axes.rstrip("S").endswith("YX")):
        raster = raster._arranged("T*CS" if bands else "TC*S")
    values, names = raster.values, iter("ZYX"[-len(raster.space) :])
    axes = "".join(next(names) if axis in "ZYX" else axis for axis in raster.axes)
    if "Y" not in axes:
        values, axes = np.expand_dims(values, axes.index("X")), axes.replace("X", "YX")
    colour = raster.has_colour and values.shape[-1] in (3, 4)
    options: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack"}
    if raster.alpha is not None and not bands:
        alpha = raster.alpha.reshape(*values.shape[: values.ndim - raster.has_colour], 1)
        values, axes = (
            np.concatenate([values.reshape(*alpha.shape[:-1], -1), alpha], -1),
            axes.rstrip("S") + "S",
        )
        options["extrasamples"] = [
            "assocalpha" if raster.header.get("premultiplied") else "unassalpha"
        ]
    if bands or (axes.endswith("S") and values.shape[-1] > 1):
        options["planarconfig"] = "contig"

    ome = raster.header.get("dialect") == "ome" or path.stem.lower().endswith(".ome")
    needs_notes = set(axes) & set("TC") or ("Z" in axes and raster.spacing)
    suits_imagej = values.dtype.char in ("B" if "S" in axes else "BHhf") and raster.alpha is None
    # tifffile takes a last axis of length one for samples, and OME lacks some types.
    unsuited = values.shape[axes.index("X")] == 1 or values.dtype.name in (
        "float16",
        "int64",
        "uint64",
    )
    if on_a_map or unsuited or "Q" in axes or not (ome or needs_notes):
        options |= {"ome": False} | ({} if on_a_map else tiff_scales.plain_options(raster))
        options |= {"metadata": {"axes": axes}} if needs_notes and not bands else {}
    elif suits_imagej and not ome and (colour or "S" not in axes):
        order = sorted(axes, key="TZCYXS".index)
        values = values.transpose([axes.index(axis) for axis in order])
        options |= tiff_scales.imagej_options(raster, "".join(order))
    else:
        options |= tiff_scales.ome_options(raster, axes)
    tags = geotiff.extra_tags(raster) + _chromaticity_tags(raster)
    tifffile.imwrite(file, values, extratags=tags, **options)
