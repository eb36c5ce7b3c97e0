"""Unsupervised word segmentation (Berg-Kirkpatrick et al. 2010, section 7)."""

from ppl_pos.segmentation.segmenter import Segmenter

__all__ = ["Segmenter"]
