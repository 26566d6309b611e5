"""A real network's scores, with PyTorch on the CPU."""

import itertools

import pytest

import liftcore as lc

torch = pytest.importorskip("torch")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_the_bound_holds_for_the_scores_as_they_are_rounded(dtype):
    torch.manual_seed(1)
    scores = (4 * torch.nn.Conv2d(2, 3, 1)(torch.randn(1, 2, 2, 4))[0]).to(dtype)
    cost = -scores.log_softmax(0).movedim(0, -1)
    result = lc.Lifting(cost, lc.Potts(0.7)).solve(1e-6, on_device=True)
    labels = torch.from_dlpack(result.solution)
    assert labels.data_ptr() == result.solution.ctypes.data

    def energy(field):
        paid = cost.detach().double().gather(-1, field[..., None]).sum()
        return float(paid) + 0.7 * sum(int(field.diff(dim=axis).count_nonzero()) for axis in (0, 1))

    best = min(map(energy, torch.tensor([*itertools.product(range(3), repeat=8)]).view(-1, 2, 4)))
    assert result.lower_bound <= best == pytest.approx(result.energy, rel=1e-12)
    assert energy(labels.long()) == pytest.approx(best, rel=1e-12)
