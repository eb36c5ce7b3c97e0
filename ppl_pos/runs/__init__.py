"""Fitting a model to a text, and keeping and using the result. The top level exports it."""

__all__: list[str] = []
