"""Units of length, as image files spell them."""

from __future__ import annotations

METRES = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "inch": 0.0254, "m": 1.0}

# ImageJ escapes the micro sign.
SPELLINGS = dict.fromkeys(
    ["\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", r"\u00B5m", "micron", "microns"], "um"
)
SPELLINGS |= {"meter": "m", "in": "inch", "inches": "inch"}


def named(text: object) -> str | None:
    """Return our name for a unit that we know, and the file's own for any other."""
    name = str(text or "").strip()
    return None if name in ("", "pixel", "pixels") else SPELLINGS.get(name, name)


def converted(size: float, unit: str | None, wanted: str | None) -> float:
    if unit in METRES and wanted in METRES and unit != wanted:
        return size * METRES[unit] / METRES[wanted]
    return size
