"""Tone mapping in the gradient domain.

Large gradients of the log luminance are attenuated, and multigrid integrates them again. See
docs/guide/tonemap.md.
"""

from liftcore.tasks.tonemap.task import ToneResult, tonemap

__all__ = ["ToneResult", "tonemap"]
