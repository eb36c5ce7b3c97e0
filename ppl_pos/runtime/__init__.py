"""Utilities for every layer: compiling, threads, workers, files, memory and the console."""
