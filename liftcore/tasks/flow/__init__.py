"""Optical flow between two frames.

Every whole offset in a range is a pair of labels for vector lifting. Occlusions are then filled in,
and the answer is refined to parts of a pixel. See docs/flow.md.
"""

from liftcore.tasks.flow.task import FlowResult, optical_flow

__all__ = ["FlowResult", "optical_flow"]
