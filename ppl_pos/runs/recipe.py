"""The user's code behind a run. It is never saved, so only a run that is still in memory has it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ppl_pos.corpus.corpus import Corpus


@dataclass(frozen=True, eq=False)
class Recipe:
    options: Mapping[str, Any] = field(
        default_factory=dict
    )  # of `fit`, that the settings only name
    again: Callable[[Corpus], Any] | None = None  # the `Record` of a hand-run MCMC on another text
    moves: Any = None  # the `Moves` of its kernel, if that is a built-in sampler
    kernel: Callable[[Corpus], tuple[Any, Any]] | None = None  # or else it, and the bound program

    def __reduce__(self) -> tuple:
        """A run can be sent to a worker as a start, and that must not depend on its code."""
        return Recipe, ()
