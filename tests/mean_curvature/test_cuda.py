import liftcore as lc
from tests.manifold_tv.test_cuda import agree
from tests.mean_curvature.test_mean_curvature import steps


def test_curvature_agrees(must_launch):
    must_launch("mean_curvature/curvature")
    image = steps((2, 3, 35))
    for method in "gauss-seidel", "fft":
        options = {"method": method, "scale": 0.3}
        agree(
            lambda d, o=options: lc.MeanCurvature(image, 0.2, device=d, **o).solve(0, max_iter=4),
            1e-4,
        )
