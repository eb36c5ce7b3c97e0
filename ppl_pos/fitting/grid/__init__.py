"""Recipes of corpora x models x seeds."""
