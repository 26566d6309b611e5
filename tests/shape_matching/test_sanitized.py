import liftcore as lc
from bench.animals import ball
from liftcore.meshes.decimation import decimated
from liftcore.meshes.surface import Surface


def test_meshes():
    assert len(decimated(Surface(*ball(60)), 30)[0].faces) == 30
    assert lc.ShapeMatching(ball(7), ball(8, 1), descriptors=0).solve().status == "converged"
