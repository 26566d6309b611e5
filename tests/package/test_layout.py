"""Each method has one folder, of the same name in the package, in csrc and in the tests."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
METHODS = [path.parent.name for path in ROOT.glob("liftcore/solvers/*/__init__.py")]
TASKS = [path.parent.name for path in ROOT.glob("liftcore/tasks/*/__init__.py")]


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"labelling"}))
def test_a_method_has_its_kernels_its_tests_and_its_trials(name):
    for pattern in "csrc/{}/*.cpp", "csrc/{}/*.cu", "tests/{}/test_cuda*.py":
        assert list(ROOT.glob(pattern.format(name))), pattern
    package = importlib.import_module(f"liftcore.solvers.{name}")
    assert package.TRIALS
    assert re.search(r"\(\d{4}\)", package.__doc__), "it cites no paper"


@pytest.mark.parametrize("name", TASKS)
def test_a_task_has_its_tests(name):
    assert list(ROOT.glob(f"tests/{name}/test_*.py"))


def test_the_lower_layers_name_no_solver():
    """import-linter cannot see the kernels' folders in strings."""
    folders = re.compile(rf"\b({'|'.join(METHODS + TASKS)})/\w")
    files = [*ROOT.glob("liftcore/core/*.py"), *ROOT.glob("liftcore/runtime/**/*.py")]
    files += [ROOT / "setup.py", *ROOT.glob("csrc/common/*")]
    assert [path.name for path in files if folders.search(path.read_text(encoding="utf-8"))] == []
