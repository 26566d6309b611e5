from tests.runtime.sanitizers import check_task, on_pictures


@on_pictures
def test_flow(grid):
    check_task("optical_flow", grid, max_motion=None)
    check_task("optical_flow", grid, max_motion=None, model="smooth")
    check_task("optical_flow", grid, max_motion=2, model="tv")
