"""Phase unwrapping.

Regions are joined into a first surface, and lifting fits the phase around it. See
docs/guide/unwrap.md.
"""

from liftcore.tasks.unwrap.task import PhaseResult, unwrap_phase

__all__ = ["PhaseResult", "unwrap_phase"]
