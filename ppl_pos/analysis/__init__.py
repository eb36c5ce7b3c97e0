"""Judging a fit: scores against gold tags, a model's assumptions, and convergence."""

from ppl_pos.analysis.assumptions import Assumptions, check_assumptions
from ppl_pos.analysis.metrics import Scores, score

__all__ = ["Assumptions", "Scores", "check_assumptions", "score"]
