import multiprocessing

import liftcore as lc
from bench.catalogue import CASES, scene
from tests.runtime.sanitizers import allocator, check, use_allocator
from tests.runtime.test_mpi import check_on_ranks


def test_an_overflow_is_found(monkeypatch, capfd):
    use_allocator(monkeypatch, allocator(missing_bytes=256))
    case = CASES["PrimalDual"]
    child = multiprocessing.get_context("fork").Process(
        target=case.run, args=[case.arguments((6, 9))]
    )
    child.start()
    child.join()
    assert child.exitcode
    assert "ERROR: AddressSanitizer" in capfd.readouterr().err


def test_threads():
    """Large enough for a second thread to be called in."""
    for isotropic in False, True:
        check(lc.Lifting(scene((60, 90), 12), lc.TV(30, isotropic), threads=2), 2)
    check(lc.PrimalDual(scene((200, 300)), lc.TV(5), threads=2), 2)


def test_ranks():
    check_on_ranks(2, "tests/runtime/ranks/test_sanitized.py")
