"""What the subcommands share before they solve: common flags, and checks on their paths."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from liftcore.io.files import FileError, check_writable
from liftcore.io.images import PICTURE_SUFFIXES

ARRAY_FILE = "an image or a volume: .png, .tif, .nii, .npy and others"
IMAGE_OUTPUT = ".npy, .nii, .tif, .exr, .pfm, .png or .jpg, in the input's scale"


def printable(message: object) -> str:
    """File names may hold line breaks and terminal escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(message))


def say(kind: str, message: object) -> None:
    print(f"liftcore: {kind}: {printable(message)}", file=sys.stderr)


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
    # Before Python 3.14, argparse takes -3.4e38 for a flag.
    parser._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")
    return parser


def add_output(parser: argparse.ArgumentParser, formats: str, preview: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=formats)
    if preview:
        text = "also write a coloured .png or .jpg"
        parser.add_argument("--preview", type=Path, metavar="FILE", help=text)


def add_weight(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--weight", type=float, default=1.0, help="more is smoother (default: 1)")


def add_spacing(parser: argparse.ArgumentParser) -> None:
    text = "the distance between pixels along each axis (default: the file's, or 1)"
    parser.add_argument("--spacing", type=float, nargs="+", metavar="H", help=text)


def add_noise(parser: argparse.ArgumentParser) -> None:
    text = "the noise's standard deviation (default: estimated)"
    parser.add_argument("--noise", type=float, metavar="S", help=text)


def add_memory(parser: argparse.ArgumentParser) -> None:
    text = "the most to allocate, such as 2G (default: what is free)"
    parser.add_argument("--memory", type=byte_count, metavar="SIZE", help=text)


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


def byte_count(text: str) -> float:
    """The type of a flag for a size such as 500M or 2G."""
    unit: int = 1000 ** ("KMGT".find(text.upper().removesuffix("B")[-1:] or "?") + 1)
    try:
        return unit * float(text.upper().removesuffix("B")[: -1 if unit > 1 else None])
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a size such as 2G, got {text!r}") from None
