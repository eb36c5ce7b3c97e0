"""Unsupervised dependency parsing (Berg-Kirkpatrick et al. 2010, section 5)."""

from ppl_pos.grammar.parser import Parser

__all__ = ["Parser"]
