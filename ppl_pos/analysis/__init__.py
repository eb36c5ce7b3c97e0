"""Judging a fit: scores against gold tags, a model's assumptions, and convergence."""

from typing import TYPE_CHECKING

from ppl_pos.runtime.lazy import on_first_use

if TYPE_CHECKING:
    from ppl_pos.analysis.assumptions import Assumptions, check_assumptions
    from ppl_pos.analysis.clusterings import CredibleBall
    from ppl_pos.analysis.metrics import Scores, score

__all__ = ["Assumptions", "CredibleBall", "Scores", "check_assumptions", "score"]

_MODULES = {
    "Assumptions": "assumptions",
    "CredibleBall": "clusterings",
    "Scores": "metrics",
    "check_assumptions": "assumptions",
    "score": "metrics",
}
__getattr__, __dir__ = on_first_use(__name__, _MODULES)
