"""The `ppl-pos` command: argument parsing and printing only."""

__all__: list[str] = []
