"""Judging a fit: scores against gold tags, and convergence."""

from ppl_pos.analysis.metrics import Scores, score

__all__ = ["Scores", "score"]
