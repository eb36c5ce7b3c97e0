"""From a text and options to a `Run`: chains, checkpoints, comparisons and grids."""
