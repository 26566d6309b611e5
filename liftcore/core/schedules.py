"""When the first-order methods evaluate, and where they round."""

THRESHOLDS = (0.5, 0.35, 0.65, 0.45, 0.55, 0.2, 0.8)


def threshold_at(evaluation: int) -> float:
    return THRESHOLDS[evaluation % len(THRESHOLDS)]


def growing_batch(done: int, shortest: int, longest: int) -> int:
    """An evaluation costs several iterations, and a late one overshoots by an eighth at most."""
    return min(max(done // 8, shortest), longest)
