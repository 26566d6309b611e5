"""Phase unwrapping.

A smooth trend is taken out of the phase, and lifting unwraps the rest. See docs/unwrap.md.
"""

from liftcore.tasks.unwrap.task import PhaseResult, unwrap_phase

__all__ = ["PhaseResult", "unwrap_phase"]
