"""The `ppl-pos` command: argument parsing and printing only."""
