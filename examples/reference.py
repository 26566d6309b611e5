"""Writes docs/reference.md from the signatures and docstrings: `python -m examples.reference`."""

from __future__ import annotations

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import liftcore as lc

# The page that explains each name. By default, it is the first that its folder names.
PAGES = {
    "lifting": "TV Result Marginals",
    "large-problems": "CostStrips",
    "depth": "Calibration",
    "potts": "Potts TruncatedLinear TruncatedQuadratic Pairwise",
    "convex-terms": "Quadratic Huber Lipschitz",
    "primal-dual": "TGV",
    "restore": "inpaint deblur zoom dequantize reconstruct RestoreResult",
    "operators": " ".join(lc.operators.__all__),
    "scanners": "line_integrals",
    "files": " ".join(lc.io.__all__),
}
PAGE_OF = {name: page for page, names in PAGES.items() for name in names.split()}
SHARED = "max_iter", "time_limit", "callback", "progress", "device", "threads"

INTRODUCTION = """\
# Reference

Every public name. Each links to the page that explains its arguments, and `help()` has them too.
All else is private. `python -m examples.reference` writes this page.

`...` stands for `device="auto", threads=None`, and in a task also for
`max_iter=None, time_limit=None, callback=None, progress=False`. Every solver has
[`solve`](lifting.md#solving), `result` and `close`, and is a context manager. The four
labelling solvers also have [`marginals`](lifting.md#marginals).
[Input, memory and threads](inputs.md) has the rules that all share.

The command line has a subcommand for each task: see [tasks](tasks.md#command-line). `LIFTCORE_SIMD`
[picks a build](installation.md#simd-levels) of the kernels.
"""


def _arguments(entry: Any) -> str:
    parts: list[str] = []
    for name, parameter in inspect.signature(entry).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        part = "..." if name in SHARED else name + default.replace("'", '"')
        parts += [part] * (part not in parts and name != "self")
    return ", ".join(parts)


def _summary(entry: Any) -> str:
    text = " ".join((inspect.getdoc(entry) or "").partition("\n\n")[0].split())
    text = re.sub(r" (See )?docs/.*", "", text)
    return re.sub("`+", "`", text).replace("|", "\\|")


def _own_fields(kind: Any) -> str:
    inherited = vars(kind.__base__).get("__dataclass_fields__", ())
    names = [f"`{field.name}`" for field in dataclasses.fields(kind) if field.name not in inherited]
    return ", ".join([f"those of `{kind.__base__.__name__}`"] * bool(inherited) + names)


def _page_of(name: str, entry: Any) -> str:
    folder = sys.modules[entry.__module__.rpartition(".")[0]]
    return PAGE_OF.get(name) or str(re.findall(r"docs/([\w-]+)\.md", folder.__doc__ or "")[0])


def _row(name: str, entry: Any) -> tuple[str, str]:
    """Return the heading that it goes under, and its row."""
    if isinstance(entry, type) and issubclass(entry, Warning):
        return "Warnings", f"| `{name}` | {_summary(entry)} |"
    link = f"[`{name}`]({_page_of(name, entry)}.md)"
    if name in lc.io.__all__:
        arguments = "" if entry is lc.io.FileError else f"`({_arguments(entry)})`"
        return "liftcore.io", f"| {link}{arguments} | {_summary(entry)} |"
    if isinstance(entry, type) and issubclass(entry, lc.Result):
        return "Results", f"| {link} | {_own_fields(entry)} |"
    if isinstance(entry, type) and issubclass(entry, tuple):
        return (
            "Results",
            f"| {link} | {', '.join(f'`{part}`' for part in vars(entry)['_fields'])} |",
        )
    heading = "Solvers" if hasattr(entry, "solve") else "Terms and costs"
    heading = "Tasks" if inspect.isfunction(entry) else heading
    heading = "liftcore.operators" if name in lc.operators.__all__ else heading
    methods = [
        f" `.{method}({_arguments(getattr(entry, method))})`: {_summary(member)}"
        for method, member in vars(entry).items()
        if (inspect.isfunction(member) or isinstance(member, classmethod))
        and not method.startswith("_")
    ]
    return heading, f"| {link}`({_arguments(entry)})` | {_summary(entry)}{''.join(methods)} |"


def _lines() -> Iterator[str]:
    entries = {
        n: getattr(module, n) for module in (lc, lc.operators, lc.io) for n in module.__all__
    }
    rows = [_row(name, entry) for name, entry in entries.items() if not inspect.ismodule(entry)]
    yield INTRODUCTION
    for title in (
        "Tasks",
        "Solvers",
        "Terms and costs",
        "liftcore.operators",
        "liftcore.io",
        "Results",
        "Warnings",
    ):
        yield f"## {title}\n\n| name | {'fields' if title == 'Results' else 'meaning'} |\n|---|---|"
        yield from (row for heading, row in rows if heading == title)
        yield ""


def page() -> str:
    return "\n".join(_lines())


if __name__ == "__main__":
    Path("docs/reference.md").write_text(page(), encoding="utf-8")
