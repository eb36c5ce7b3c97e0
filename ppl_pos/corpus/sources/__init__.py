"""From a file, a stream, a treebank or the demo to characters."""
