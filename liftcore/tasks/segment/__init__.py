"""Segmentation of an image or a volume into classes.

A class's cost comes from its mean, from a colour mixture that is learned from strokes or a box, or
from the user's probabilities. Max-flow or lifting adds a penalty on the boundaries. See
docs/guide/segment.md, and Rother, Kolmogorov and Blake, "GrabCut: Interactive Foreground Extraction
Using Iterated Graph Cuts" (2004).
"""

from liftcore.tasks.segment.task import SegmentResult, segment

__all__ = ["SegmentResult", "segment"]
