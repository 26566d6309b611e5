"""The manual's examples run, its links lead somewhere, and its reference is current."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from examples import reference
from liftcore.cli import command_parser

ROOT = Path(__file__).parents[2]
PAGES = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
}
EXAMPLES = [
    pytest.param(code, id=page.name)
    for page, text in PAGES.items()
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL)
]


@pytest.mark.parametrize("code", EXAMPLES)
@pytest.mark.filterwarnings("ignore::liftcore.MeshRepairWarning")
def test_example_converges(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import torch" in code:
        pytest.importorskip("torch")
    names = {}
    exec(code, names)
    if "clean" in names and "stack" in names:  # the example of files has no single result
        assert names["clean"].axes == names["stack"].axes
    else:
        assert names["result"].status == "converged"


def test_the_commands_are_understood():
    scripts = "".join(re.findall(r"```sh\n(.*?)```", "".join(PAGES.values()), re.DOTALL))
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
                assert anchor in slugs, (page.name, name)
    assert reached >= set(ROOT.glob("docs/*"))


def test_the_reference_is_current():
    assert PAGES[ROOT / "docs/reference.md"] == reference.page(), "run examples.reference"


@pytest.mark.thorough
def test_the_gallery_can_be_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").mkdir()
    runpy.run_module("examples.pictures", run_name="__main__")
    shown = set(re.findall(r"[\w-]+\.jpg", PAGES[ROOT / "docs/gallery.md"]))
    assert {path.name for path in tmp_path.glob("docs/*")} == shown
