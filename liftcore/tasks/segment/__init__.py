"""Segmentation of an image or a volume into classes.

Each class's distance to a pixel is its cost, and max-flow or lifting adds a penalty on the
boundaries. See docs/segment.md.
"""

from liftcore.tasks.segment.task import SegmentResult, segment

__all__ = ["SegmentResult", "segment"]
