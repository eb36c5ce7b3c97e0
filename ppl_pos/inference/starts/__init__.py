"""Initializers: the tags that a chain or an optimizer starts from."""
