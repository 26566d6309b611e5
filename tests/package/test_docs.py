"""The manual's examples run, its links lead somewhere, and it names only what exists."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from liftcore.cli import command_parser

ROOT = Path(__file__).parents[2]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
}
SOURCES = {
    path: path.read_text(encoding="utf-8")
    for pattern in ("liftcore/**/*.py", "csrc/*/*", "bench/*.py", "tests/**/*.py")
    for path in ROOT.glob(pattern)
}


def blocks(language, text):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page, text in PAGES.items() if blocks("python", text)],
    ids=lambda page: str(page.relative_to(ROOT)),
)
@pytest.mark.filterwarnings("ignore::liftcore.MeshRepairWarning")
def test_the_examples_run_and_converge(page, tmp_path, monkeypatch):
    """A page's later examples may go on from its earlier ones."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks("python", PAGES[page]):
        if "import torch" in code:
            pytest.importorskip("torch")
        exec(code, names)
        if "clean" in names and "stack" in names:  # the example of files has no single result
            assert names["clean"].axes == names["stack"].axes
        else:
            assert names["result"].status == "converged"


def test_the_commands_are_understood():
    scripts = "".join(blocks("sh", "".join(PAGES.values())))
    lines = re.findall(r"(?m)^(?:mpiexec -n \d+ )?liftcore (.*)", scripts)
    assert len(lines) > 12
    for line in lines:
        assert command_parser().parse_args(shlex.split(line, comments=True)).run


def test_links_lead_somewhere_and_to_every_page():
    reached = {ROOT / "README.md"}
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
            target = (page.parent / name).resolve() if name else page
            assert target.is_file(), (page.name, name)
            reached.add(target)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", PAGES[target].lower())
                slugs = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, name, anchor)
    assert not {*PAGES, *ROOT.glob("docs/pictures/*")} - reached


def test_pages_and_code_name_files_that_exist():
    pattern = r"(?<![\w/])(?:docs|csrc|liftcore|tests|bench)/[\w/-]+\.(?:md|py|[ch]pp|cuh?)\b"
    named = {name for text in (PAGES | SOURCES).values() for name in re.findall(pattern, text)}
    assert len(named) > 100
    assert not [name for name in named if not (ROOT / name).is_file()]


def test_the_code_points_to_every_theory_page():
    code = "".join(text for path, text in SOURCES.items() if "tests" not in path.parts[-3:])
    pages = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/theory/*.md")]
    assert pages and not [page for page in pages if page not in code]


@pytest.mark.thorough
def test_the_pictures_can_be_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs/pictures").mkdir(parents=True)
    runpy.run_module("examples.pictures", run_name="__main__")
    shown = set(re.findall(r"pictures/([\w-]+\.jpg)", "".join(PAGES.values())))
    assert {path.name for path in tmp_path.glob("docs/pictures/*")} == shown
