"""What the subcommands share before they solve: flags for files, and checks on those files."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftcore.io import arrays
from liftcore.io.files import FileError, check_writable, suffix_of
from liftcore.io.images import PICTURE_SUFFIXES, no_data_value, read_image
from liftcore.tasks.images import image_channels

ARRAY_FILE = "an image, a TIFF of several pages, .nii, .nii.gz, .pfm or .npy"
IMAGE_OUTPUT = ".npy, .nii, .tif, .pfm or .png, in the input's scale"


def say(kind: str, message: object) -> None:
    # File names may hold line breaks and terminal escapes.
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(message))
    print(f"liftcore: {kind}: {text}", file=sys.stderr)


def task_parser(
    commands: Any, name: str, summary: str, example: str, run: Callable[[argparse.Namespace], int]
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"example:\n  liftcore {name} {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    return parser


def add_output(parser: argparse.ArgumentParser, formats: str, preview: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=formats)
    if preview:
        text = "also write a coloured .png or .jpg"
        parser.add_argument("--preview", type=Path, metavar="FILE", help=text)


def add_weight(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weight", type=float, default=1.0, help="more is smoother (default: 1)")


def add_spacing(parser: argparse.ArgumentParser) -> None:
    text = "the distance between pixels along each axis (default: a NIfTI file's, or 1)"
    parser.add_argument("--spacing", type=float, nargs="+", metavar="H", help=text)


def add_noise(parser: argparse.ArgumentParser) -> None:
    text = "the noise's standard deviation (default: estimated)"
    parser.add_argument("--noise", type=float, metavar="S", help=text)


def add_memory(parser: argparse.ArgumentParser) -> None:
    text = "the most to allocate, such as 2G (default: what is free)"
    parser.add_argument("--memory", type=byte_count, metavar="SIZE", help=text)


def add_missing(parser: argparse.ArgumentParser) -> None:
    text = "the value that marks a missing one, besides NaN"
    parser.add_argument("--missing", type=float, metavar="V", help=text)


def with_missing(arguments: argparse.Namespace, values: NDArray[Any]) -> NDArray[Any]:
    missing = getattr(arguments, "missing", None)
    return values if missing is None else np.where(values == missing, np.nan, values)


def read_for_output(arguments: argparse.Namespace, *others: Path | None) -> arrays.Stored:
    """Read the image, and check that the output can hold one like it."""
    check_targets(arguments, [arguments.image, *others])
    image, output = arrays.read_array(arguments.image), arguments.output
    channels = image.values.shape[-1] if image.has_channels else 1
    arrays.check_output(
        output, image.grid, channels, arrays.stored_type(output, image.values.dtype)
    )
    if suffix_of(output) == ".pfm":
        arrays.single(output, image.values)
    return image


def spacing_of(arguments: argparse.Namespace, stored: arrays.Stored) -> Any:
    given = arguments.spacing
    return stored.spacing if given is None else given[0] if len(given) == 1 else given


def check_targets(
    arguments: argparse.Namespace, inputs: Iterable[Path | None], *others: Path | None
) -> None:
    """Check the preview, and that no output is another output or an input."""
    preview = getattr(arguments, "preview", None)
    if preview:
        check_writable(preview, PICTURE_SUFFIXES)
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, (arguments.output, preview, *others)):
        claim(taken, path)


def claim(taken: set[Path], output: Path) -> None:
    if output.resolve() in taken:
        raise FileError(output, "would overwrite an input or another output")
    taken.add(output.resolve())


def check_size(path: Path, image: NDArray[Any], main_path: Path, main: NDArray[Any]) -> None:
    if image.shape[:2] != main.shape[:2]:
        size, expected = (f"{array.shape[1]}x{array.shape[0]}" for array in (image, main))
        raise FileError(path, f"has {size} pixels, but {main_path} has {expected}")


def read_masked(
    path: Path, mask_path: Path | None, missing: float | None
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return an image, and where it is neither masked nor has a no-data value in all channels."""
    image = image_channels(str(path), read_image(path))
    known = np.ones(image.shape[:2], bool)
    for value in missing, no_data_value(path):
        if value is not None:
            with np.errstate(over="ignore"):  # it is rounded to a float image's own type
                known &= (image != value).any(2)
    if mask_path:
        known &= read_beside(mask_path, path, known.shape) != 0
    return image, known


def byte_count(text: str) -> float:
    """The type of a flag for a size such as 500M or 2G."""
    unit: int = 1000 ** ("KMGT".find(text.upper().removesuffix("B")[-1:] or "?") + 1)
    try:
        return unit * float(text.upper().removesuffix("B")[: -1 if unit > 1 else None])
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a size such as 2G, got {text!r}") from None


def read_beside(path: Path, main_path: Path, *grids: tuple[int, ...]) -> NDArray[Any]:
    """Read a map that lies on one of the grids. A colour counts as its channels' weighted sum."""
    stored = arrays.read_array(path)
    if stored.values.shape not in grids and stored.grid not in grids:
        raise FileError(path, f"has shape {stored.grid}, but {main_path} has {grids[0]}")
    values = stored.values
    if values.shape not in grids:
        values = values[..., :3] @ [0.299, 0.587, 0.114]
    if stored.alpha is None or stored.alpha.shape != values.shape:
        return values
    painted = stored.alpha > stored.alpha.max() / 2
    # On a layer that is mostly transparent, black is a mark too.
    return np.asarray(np.where(painted, values + float(painted.mean() < 0.5), 0))
