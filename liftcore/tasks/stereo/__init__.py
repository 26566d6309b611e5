"""Disparity from a rectified stereo pair.

A census, colour and gradient cost with an edge-aware, truncated regulariser is solved by `Lifting`,
once for each view. Reduced pairs give the range and the slopes first. Pixels on which the views
disagree are then filled in. See docs/guide/stereo.md.
"""

from liftcore.core.self_test import Trial
from liftcore.tasks.stereo.matcher import StereoMatcher
from liftcore.tasks.stereo.self_test import DOCTOR, problem
from liftcore.tasks.stereo.steps import StereoResult
from liftcore.tasks.stereo.task import stereo

__all__ = ["StereoMatcher", "StereoResult", "stereo"]

TRIALS = {name: Trial(stereo, problem, options) for name, options in DOCTOR.items()}
