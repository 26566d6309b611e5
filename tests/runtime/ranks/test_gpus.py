import os

import pytest

from tests.runtime.ranks import test_agreement

pytestmark = pytest.mark.skipif("LIFTCORE_TEST_CUDA" not in os.environ, reason="needs CUDA")


SLOW = ["quadratic", "isotropic", "sublabel", "separate"]


@pytest.mark.parametrize(
    "name", ["tv weights", "flow", *SLOW * ("LIFTCORE_TEST_ALL_VARIANTS" in os.environ)]
)
def test_labelling_agrees_with_one_process_on_the_cpu(name, world):
    test_agreement.check_case(world, name, 0, device="cuda")


def test_multigrid_agrees_with_one_process_on_the_cpu(world, monkeypatch):
    check = test_agreement.test_multigrid_agrees_with_one_process
    check((9, 12), False, "neumann", world, monkeypatch, device="cuda")
