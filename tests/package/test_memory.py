"""Every solver and task knows its memory before it starts."""

import re
import resource
import sys
from pathlib import Path

import numpy as np
import pytest

import liftcore as lc
from bench import memory
from bench.catalogue import CASES
from bench.measure import apart

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

REFUSAL = r"needs ([\d,]+) bytes .* are available: \w+"
QUICK = "Lifting", "Lifting, in strips", "stereo", "PrimalDual, TGV in 3-D", "segment"


def enormous(name):
    """Any pass over these pixels would take hours."""
    arguments, side = CASES[name].arguments((1, 1)), 2_000_000
    for key, value in arguments.items():
        if key != "kernel" and getattr(value, "dtype", None) == np.uint8:
            shape = (
                (*value.shape[:1], side, side) if key == "stack" else (side, side, *value.shape[2:])
            )
            arguments[key] = np.broadcast_to(np.float32(1), shape)
    if name == "reconstruct":
        arguments["operator"] = lc.operators.Convolution(np.ones((3, 3)), (side, side))
    return arguments


@pytest.mark.parametrize("name", [name for name in CASES if "hape" not in name])
def test_the_refusal_comes_before_any_work(name):
    with pytest.raises(MemoryError, match=REFUSAL):
        CASES[name].run(enormous(name))


def refusals_under_a_cap(limit, key):
    messages = {}
    for name, case in CASES.items():
        arguments = case.arguments((1000,) if "hape" in name else (900, 900))
        words = Path("/proc/self/status").read_text().split()
        before = resource.getrlimit(limit)
        resource.setrlimit(limit, (int(words[words.index(key) + 1]) * 1024 + 30_000_000, before[1]))
        try:
            case.run(arguments)
        except MemoryError as error:
            messages[name] = str(error)
        resource.setrlimit(limit, before)
    return messages


@pytest.mark.parametrize(
    "cap", [(resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")]
)
def test_under_a_cap(cap):
    messages = apart(refusals_under_a_cap, *cap)
    assert messages.keys() == CASES.keys()
    for message in messages.values():
        assert int(re.search(REFUSAL, message)[1].replace(",", "")) > 25_000_000, message


def test_the_budget_holds_while_stereo_finds_its_range():
    usage = apart(memory.usage, "stereo, no range")
    assert usage.peak <= 1.2 * usage.estimate


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in QUICK else pytest.mark.thorough) for n in memory.PROBLEMS],
)
def test_the_estimate_is_within_a_fifth_of_the_peak(name):
    usage = apart(memory.usage, name)
    assert usage.estimate == pytest.approx(usage.peak, rel=0.2)
    if name in ("Lifting, in strips", "stereo"):
        assert usage.peak <= usage.estimate
