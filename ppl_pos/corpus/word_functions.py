"""Functions of a word that can be taken apart, so that a run can save them without code."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

WordFunction: TypeAlias = Callable[[str], object]


@dataclass(frozen=True)
class Composed:
    """What one `Corpus.map` after another applies."""

    steps: tuple[WordFunction, ...]

    def __call__(self, word: str) -> str:
        for step in self.steps:
            word = str(step(word))
        return word


def steps_of(function: WordFunction) -> tuple[WordFunction, ...]:
    return function.steps if isinstance(function, Composed) else (function,)


def composed(*functions: WordFunction) -> WordFunction:
    """They apply from left to right. `str` is the word itself."""
    steps = [step for function in functions for step in steps_of(function) if step is not str]
    return Composed(tuple(steps)) if len(steps) > 1 else steps[0] if steps else str
