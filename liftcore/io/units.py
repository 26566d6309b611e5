"""Units of length, as image files spell them."""

from __future__ import annotations

import math
import re
import unicodedata

ANGSTROM = "\N{LATIN CAPITAL LETTER A WITH RING ABOVE}"

# The prefixes of SI with their powers of ten. OME-XML has all of them, and the other units too.
PREFIXES = dict(zip("yzafpnum", range(-24, 0, 3), strict=True)) | {"c": -2, "d": -1, "": 0}
PREFIXES |= {"da": 1, "h": 2} | dict(zip("kMGTPEZY", range(3, 27, 3), strict=True))
METRES = {f"{prefix}m": float(f"1e{power}") for prefix, power in PREFIXES.items()}
METRES |= {ANGSTROM: 1e-10, "thou": 2.54e-5, "pt": 0.0254 / 72, "li": 0.0254 / 12, "inch": 0.0254}
METRES |= {"ft": 0.3048, "yd": 0.9144, "mi": 1609.344}

# In lower case and in the singular.
SPELLINGS = {"\N{GREEK SMALL LETTER MU}m": "um", "micron": "um", "in": "inch", "inche": "inch"}
SPELLINGS |= dict.fromkeys(["a", "angstrom", "ångström"], ANGSTROM)
SPELLINGS |= {
    prefix + metre: short
    for prefix, short in [
        ("pico", "pm"),
        ("nano", "nm"),
        ("micro", "um"),
        ("milli", "mm"),
        ("centi", "cm"),
        ("", "m"),
    ]
    for metre in ("meter", "metre")
}


def named(text: object) -> str | None:
    """Return our name for a unit that we know, and the file's own for any other."""
    # ImageJ escapes what is not ASCII, and Unicode has two signs each for micro and ångström.
    name = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(text or ""))
    name = unicodedata.normalize("NFKC", name).strip()
    word = name.lower().removesuffix("s")
    return None if word in ("", "pixel") else SPELLINGS.get(word, name)


def converted(size: float, unit: str | None, wanted: str | None) -> float:
    """Return NaN if the units differ, and one of them is no known length."""
    if unit == wanted:
        return size
    return size * METRES[unit] / METRES[wanted] if unit in METRES and wanted in METRES else math.nan
