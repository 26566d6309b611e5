"""How the subcommands read their images, mark what is missing, and write their answers."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.cli.inputs import check_targets, say
from liftcore.io import arrays, nifti, orientation, tiff
from liftcore.io.files import FileError, check_writable, reading, suffix_of
from liftcore.io.raster import Raster
from liftcore.tasks.images import image_channels

DTYPES = (
    "input",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "float16",
    "float32",
    "float64",
)


def add_reading_flags(
    parser: argparse.ArgumentParser, missing: bool = True, axes: bool = True
) -> None:
    if axes:
        text = "what the image's axes are, such as ZYX or TCYX (default: as its file says)"
        parser.add_argument("--axes", type=str.upper, help=text)
    if missing:
        text = "the value that means no data, besides NaN and the file's own"
        parser.add_argument("--missing", type=_typed_number, metavar="V", help=text)
    text = "the layer to read from an .exr file (default: the finished picture)"
    parser.add_argument("--layer", metavar="NAME", help=text)


def add_dtype(parser: argparse.ArgumentParser) -> None:
    text = "the output's type, such as input, uint8, uint16 or float32 (default: by its format)"
    parser.add_argument("--dtype", choices=DTYPES, metavar="TYPE", help=text)


def _typed_number(text: str) -> Decimal:
    """A Decimal remembers how many digits were typed."""
    try:
        return Decimal(str(float(text))) if "n" in text.lower() else Decimal(text)
    except (InvalidOperation, ValueError):
        raise argparse.ArgumentTypeError(f"must be a number, got {text!r}") from None


def _stored_value(values: NDArray[Any], typed: Decimal) -> float | None:
    """Return the value in the file that `typed` stands for: -3.4e38 for -3.4028235e38, say."""
    with np.errstate(over="ignore", invalid="ignore"):
        value = values.dtype.type(typed) if values.dtype.kind == "f" else float(typed)
        if np.any(values == value):
            return float(value)
        last_digit = typed.as_tuple().exponent
        if not isinstance(last_digit, int) or not last_digit or not typed or abs(last_digit) > 308:
            return None  # a plain whole number is exact
        near = values[np.abs(values - np.float64(typed)) <= 10.0**last_digit / 2]
    found, counts = np.unique(near, return_counts=True)
    return float(found[counts.argmax()].real) if 2 * counts.max(initial=0) > near.size else None


def with_missing(arguments: argparse.Namespace, rasters: dict[Path, Raster]) -> list[Raster]:
    """Add --missing to each file's own no-data value."""
    typed, marked = getattr(arguments, "missing", None), list(rasters.values())
    if typed is None or typed.is_nan():
        return marked
    for number, raster in enumerate(marked):
        if (value := _stored_value(raster.values, typed)) is None:
            continue
        flagged = dataclasses.replace(raster, missing=value)
        if raster.missing is not None and raster._holes().any():
            flagged = dataclasses.replace(
                flagged, values=np.where(raster._holes(), raster.dtype.type(value), raster.values)
            )
        marked[number] = flagged if flagged._holes().any() else raster
    if all(new is old for new, old in zip(marked, rasters.values(), strict=True)):
        say("warning", f"--missing {typed:g} matches no pixel of {' or '.join(map(str, rasters))}")
    return marked


def read(arguments: argparse.Namespace, path: Path, may_be_complex: bool = False) -> Raster:
    raster = arrays.read_array(path, may_be_complex, getattr(arguments, "layer", None))
    return with_missing(arguments, {path: renamed(arguments, path, raster)})[0]


def renamed(arguments: argparse.Namespace, path: Path, raster: Raster) -> Raster:
    """Apply --axes. Some writers call the pages of any stack channels."""
    if not (axes := arguments.axes) or axes == raster.axes:
        count = raster.shape[raster.axes.index("C")] if "C" in raster.axes else 0
        if raster.axes == "CYX" and count > 4 and not axes:
            say(
                "note",
                f"{path} says that its {count} pages are channels; if they are slices, give "
                "--axes ZYX",
            )
        return raster
    same_space = [a in "ZYX" for a in axes] == [a in "ZYX" for a in raster.axes]
    lost: dict[str, Any] = {} if same_space else {"spacing": None, "affine": None, "header": {}}
    with reading(path):
        return dataclasses.replace(
            raster,
            axes=axes,
            alpha=raster.alpha if axes.endswith("S") == raster.has_colour else None,
            **lost,
        )


def output_type(
    arguments: argparse.Namespace, path: Path, source: Raster, usual: Any = None
) -> np.dtype[Any]:
    """Without --dtype, it is `usual` or follows from the source's."""
    wanted = arguments.dtype
    if wanted == "input":
        # Only NIfTI can keep scaled values in whole numbers.
        unscaled = source.header.get("scaling") is not True or suffix_of(path) in nifti.SUFFIXES
        wanted = source.header.get("stored_type", source.dtype) if unscaled else source.dtype
    return arrays.stored_type(path, source.dtype if usual is None else usual, wanted)


def read_for_output(arguments: argparse.Namespace, *others: Path | None) -> Raster:
    """Read the image, and check that the output can hold one like it."""
    check_targets(arguments, [arguments.image, *others])
    check_writable(output := arguments.output, arrays.SUFFIXES)
    image = read(arguments, arguments.image)
    arrays.check_output(output, image)
    if output_type(arguments, output, image) == np.float32 and image.dtype.itemsize > 4:
        arrays.single(output, np.asarray(image))
    return image


def write_restored(
    arguments: argparse.Namespace, path: Path, answer: Raster, source: Raster
) -> None:
    if source.dtype == np.bool_ and suffix_of(path) in (".png", *arrays.JPEG):
        answer = answer.like(255 * answer.values)
    arrays.write_array(path, answer, output_type(arguments, path, source))


def write_map(
    path: Path, values: NDArray[Any], place: Raster, dtype: Any, missing: float | None = None
) -> None:
    """Write another quantity on the grid of `place`."""
    arrays.write_array(path, place._derived(values, missing), dtype)


def spacing_of(arguments: argparse.Namespace, raster: Raster) -> Any:
    given = arguments.spacing
    return raster.spacing if given is None else given[0] if len(given) == 1 else given


def read_aligned(path: Path, main: Raster, main_path: Path, *grids: tuple[int, ...]) -> Raster:
    """Read a second file that lies on the main one's space, or on one of the `grids`."""
    other = orientation.aligned(
        arrays.read_array(path)._with_space(len(main.space)), path, main, main_path
    )
    if not {other.shape, other.grid} & {main.space, *grids}:
        raise FileError(path, f"has shape {other.grid}, but {main_path} has {main.space}")
    if other.shape in (main.space, *grids):
        return (
            dataclasses.replace(other, axes=other.axes.replace("S", "Q"), alpha=None)
            if other.has_colour
            else other
        )
    return other


def as_map(raster: Raster) -> NDArray[Any]:
    """A colour counts as its weighted sum, and what is transparent or without data as 0."""
    values = raster.values if raster.missing is None else np.nan_to_num(np.asarray(raster))
    if raster.has_colour:
        values = values[..., :3] @ [0.299, 0.587, 0.114]
    if raster.alpha is None:
        return values
    painted = raster.alpha > raster.alpha.max() / 2
    # On a layer that is mostly transparent, black is a mark too.
    return np.asarray(np.where(painted, values + float(painted.mean() < 0.5), 0))


def read_beside(path: Path, main: Raster, main_path: Path, *grids: tuple[int, ...]) -> NDArray[Any]:
    return as_map(read_aligned(path, main, main_path, *grids))


def check_truth(path: Path, main: Raster, main_path: Path) -> None:
    """Refuse true disparities or motions that lie elsewhere than the image, or point elsewhere."""
    if main.affine is not None and suffix_of(path) in (*nifti.SUFFIXES, *tiff.SUFFIXES):
        truth = arrays.read_array(path)._with_space(2)
        orientation.aligned(truth, path, main, main_path, in_any_plane=True, may_turn=False)


def read_pair(
    arguments: argparse.Namespace, *names: str
) -> tuple[Raster, list[tuple[NDArray[Any], NDArray[np.bool_]]]]:
    """Return the first image's record; and each one's pixels, with where they count."""
    paths = [getattr(arguments, name) for name in names]
    distinct = {path: arrays.read_image(path, arguments.layer) for path in paths}
    found = dict(zip(distinct, with_missing(arguments, distinct), strict=True))
    found[paths[1]] = orientation.aligned(
        found[paths[1]], paths[1], found[paths[0]], paths[0], in_any_plane=True
    )
    images = []
    for name, path in zip(names, paths, strict=True):
        pixels = image_channels(str(path), (raster := found[path]).values)
        known = np.ones(pixels.shape[:2], bool)
        if raster.missing is not None:
            known &= ~raster._holes().reshape(*known.shape, -1).any(2)
        if mask := getattr(arguments, f"{name}_mask"):
            known &= read_beside(mask, raster, path) != 0
        images.append((pixels, known))
    return found[paths[0]], images


def restored(
    image: Raster, options: Callable[[int, int], dict[str, Any]], task: Callable[..., Any]
) -> tuple[Raster, list[Any]]:
    """Solve each time point and channel alone. Returns the answer, and each part's result."""
    results: list[Any] = []

    def solve(part: NDArray[Any]) -> Any:
        axis = -1 if image.has_colour else None
        results.append(task(part, channel_axis=axis, **options(len(results), image._part_count())))
        return results[-1]

    return image.apply(solve), results
