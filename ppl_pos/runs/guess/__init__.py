"""Guessing UPOS tags from how words behave, with weights learned from other languages."""
