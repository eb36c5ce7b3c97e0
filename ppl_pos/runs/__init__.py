"""A finished `Run`: its folder, tagging new text with it, and exporting its classes."""
