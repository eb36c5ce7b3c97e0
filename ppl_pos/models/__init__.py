"""The built-in programs, one to a file."""

from ppl_pos.models.pyp_hmm import pyp_hmm

__all__ = ["pyp_hmm"]
