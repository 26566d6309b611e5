"""Depth from a focal stack.

The frames are aligned, a lack of sharpness is each frame's cost, and lifting picks a frame for each
pixel. See docs/guide/focus.md.
"""

from liftcore.tasks.focus.task import FocusResult, depth_from_focus

__all__ = ["FocusResult", "depth_from_focus"]
