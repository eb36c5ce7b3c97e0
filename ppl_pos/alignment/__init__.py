"""Unsupervised word alignment (Berg-Kirkpatrick et al. 2010, section 6)."""

from ppl_pos.alignment.aligner import Aligner

__all__ = ["Aligner"]
