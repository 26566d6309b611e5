"""Matching meshes of any size, and interpolating between them.

Decimated copies are matched with a bound, and that matching is carried over to the full meshes. See
docs/guide/shapes.md.
"""

from liftcore.tasks.shapes.match import match_shapes
from liftcore.tasks.shapes.morph import interpolate_shapes

__all__ = ["interpolate_shapes", "match_shapes"]
