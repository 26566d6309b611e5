"""Optical flow between two frames.

A wide search gives each pixel some candidate motions, among which TRW-S chooses under a truncated
term. Occlusions are then filled in, and the answer is refined. See docs/guide/flow.md.
"""

from liftcore.tasks.flow.task import FlowResult, optical_flow
from liftcore.tasks.flow.warp import warp

__all__ = ["FlowResult", "optical_flow", "warp"]
