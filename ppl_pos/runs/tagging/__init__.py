"""Tagging new text, from a run or from a file of its own."""
