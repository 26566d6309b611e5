import liftcore as lc
from bench.geometry_scenes import diffusion_scan, fibres
from tests.manifold_tv.test_cuda import agree


def test_tensor_fits_agree():
    scan = diffusion_scan(fibres(4)[0], 4, 8)
    agree(lambda device: lc.fit_tensors(*scan, 100, max_iter=4, device=device), 1e-8)
