"""Vectors for the tokens of a text, from a pretrained encoder."""
