"""One file a format: how to recognize it, read it and write it."""
