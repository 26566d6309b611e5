from collections.abc import Sequence
from typing import Any

from liftcore.runtime.buffers import Buffer
from liftcore.runtime.declarations import Field

def address_of(buffer: Buffer) -> int:
    """Return where it starts, in the host's memory or a GPU's."""

def fill(struct: object, values: dict[str, Any]) -> None:
    """Set fields of a Struct."""

def passed(
    arguments: Sequence[object], references: list[tuple[int, Field, Any]], on_gpu: bool, kernel: str
) -> list[object]:
    """Return the arguments as a kernel takes them. `references` are those that are no numbers."""
