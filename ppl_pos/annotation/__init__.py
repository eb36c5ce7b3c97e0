"""Asking a linguist about a few tokens, and learning a tagger from the answers."""

from ppl_pos.annotation.annotator import Annotator, Question
from ppl_pos.runs.learned.tagger import Estimate

__all__ = ["Annotator", "Estimate", "Question"]
