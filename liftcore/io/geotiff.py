"""A TIFF's place on the map: see the OGC GeoTIFF standard 1.1, and GDAL's own tags."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.io.raster import Raster

SCALE, TIEPOINTS, MATRIX, KEYS, NUMBERS, TEXTS = 33550, 33922, 34264, 34735, 34736, 34737
GDAL_METADATA, GDAL_NODATA, CAMERA_MODEL = 42112, 42113, 50844
TYPES = {
    SCALE: "d",
    TIEPOINTS: "d",
    MATRIX: "d",
    KEYS: "H",
    NUMBERS: "d",
    TEXTS: "s",
    CAMERA_MODEL: "d",
}

RASTER_TYPE, PIXEL_IS_POINT = 1025, 2
PROJECTED_SYSTEM, GEOGRAPHIC_SYSTEM, USER_DEFINED = 3072, 2048, 32767

Tags = dict[int, Any]


def _key(tags: Tags, wanted: int) -> int | None:
    rows = np.reshape(tags.get(KEYS, ())[: len(tags.get(KEYS, ())) // 4 * 4], (-1, 4))[1:]
    return next((int(value) for key, place, _, value in rows if key == wanted and not place), None)


def _to_raster_space(tags: Tags) -> NDArray[np.float64]:
    """From (row, column) to the standard's (I, J), in which 0 is a corner or else a centre."""
    half = 0.0 if _key(tags, RASTER_TYPE) == PIXEL_IS_POINT else 0.5
    return np.array([[0, 1, 0, half], [1, 0, 0, half], [0, 0, 1, 0], [0, 0, 0, 1]])


def _to_map(tags: Tags) -> NDArray[np.float64] | None:
    if len(tags.get(MATRIX, ())) == 16:
        return np.reshape(tags[MATRIX], (4, 4)).astype(np.float64)
    if len(tags.get(SCALE, ())) < 2 or len(tags.get(TIEPOINTS, ())) < 6:
        return None
    matrix, tie = np.diag([tags[SCALE][0], -tags[SCALE][1], 1.0, 1.0]), tags[TIEPOINTS]
    matrix[:2, 3] = tie[3:5] - matrix[:2, :2] @ tie[:2]
    return matrix


def facts(page: Any, has_depth: bool) -> dict[str, Any]:
    """Return the fields of a Raster that the page's tags give."""
    found: dict[str, Any] = {"header": {}}
    if (text := page.tags.valueof(GDAL_NODATA)) is not None and (text := str(text).strip("\0 ")):
        found["missing"] = float(text.replace(",", "."))
    if (notes := page.tags.valueof(GDAL_METADATA)) is not None:
        found["header"]["scaling"] = re.sub(r'<Item name="STATISTICS_.*?</Item>', "", str(notes))
    tags = {code: page.tags[code].value for code in TYPES if code in page.tags}
    if not tags:
        return found
    tags = {code: v if isinstance(v, str | bytes) else np.atleast_1d(v) for code, v in tags.items()}
    system = _key(tags, PROJECTED_SYSTEM) or _key(tags, GEOGRAPHIC_SYSTEM)
    found["header"] |= {"geo": tags, "system": None if system == USER_DEFINED else system}
    to_map = _to_map(tags)
    if to_map is not None and np.isfinite(to_map).all() and np.linalg.det(to_map[:2, :2]):
        to_map[2] = 0, 0, 1, 0
        affine = to_map @ _to_raster_space(tags)
        found["affine"] = affine[:, [2, 0, 1, 3]] if has_depth else affine
        if not has_depth:
            found |= {"spacing": tuple(np.linalg.norm(affine[:2, :2], axis=0)), "unit": None}
    return found


def _placed(tags: Tags, raster: Raster) -> Tags:
    """Return the tags for the raster's own grid, which may be finer than the file's was."""
    last_two = [1, 2, 0, 3] if len(raster.space) == 3 else [0, 1, 2, 3]
    to_raster, tags = _to_raster_space(tags), dict(tags)
    if (to_stored := raster.header.get("to_stored")) is not None:
        to_new = to_raster @ np.linalg.inv(to_raster @ to_stored[last_two][:, last_two])
        points = np.array(tags.get(TIEPOINTS, ()), np.float64).reshape(-1, 6)
        points[:, :2] = points[:, :2] @ to_new[:2, :2].T + to_new[:2, 3]
        tags |= {TIEPOINTS: points.ravel(), CAMERA_MODEL: ()}
    if raster.affine is not None:
        to_map = raster.affine[:, last_two] @ np.linalg.inv(to_raster)
        if (old := _to_map(raster.header["geo"])) is not None and np.allclose(
            old[:2], to_map[:2], 1e-13, 0
        ):
            return tags
        upright = not (to_map[0, 1] or to_map[1, 0]) and to_map[1, 1] < 0
        tags[SCALE] = (to_map[0, 0], -to_map[1, 1], 0) if upright else ()
        tags[TIEPOINTS] = (0, 0, 0, *to_map[:2, 3], 0) if upright else ()
        tags[MATRIX] = () if upright else to_map.ravel()
    return tags


def _plain(value: Any) -> bytes | list[float]:
    if isinstance(value, str | bytes):
        return value.encode() if isinstance(value, str) else value
    return list(np.asarray(value).tolist())


def extra_tags(raster: Raster) -> list[tuple[Any, ...]]:
    """Return them as tifffile takes them."""
    tags = _placed(raster.header["geo"], raster) if "geo" in raster.header else {}
    if raster.missing is not None:
        tags[GDAL_NODATA] = f"{raster.missing:.17g}"
    if isinstance(notes := raster.header.get("scaling"), str):
        tags[GDAL_METADATA] = notes
    listed = [(code, _plain(v)) for code, v in tags.items() if len(v)]
    return [(code, TYPES.get(code, "s"), len(v), v, True) for code, v in listed]
