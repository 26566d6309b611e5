"""Disparity from a rectified stereo pair.

A census, colour and gradient cost with edge-aware total variation is solved by lifting, once for
each view. Pixels on which the views disagree are then filled in. See docs/stereo.md.
"""

from liftcore.tasks.stereo.self_test import trials_of
from liftcore.tasks.stereo.task import StereoResult, stereo

__all__ = ["StereoResult", "stereo"]

TRIALS = trials_of(stereo)
