from tests.runtime.sanitizers import check_task, on_pictures


@on_pictures
def test_stereo(grid):
    check_task("stereo", grid, disparities=(-3, 9))
    check_task("stereo", grid, disparities=(0, 4), method="sublabel")
    check_task("stereo", grid, disparities=(-40, 30), tol=0.1)
