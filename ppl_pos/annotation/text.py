"""The run's text, as questions point into it. It has no gold tags."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

OPEN, CLOSE = "[[", "]]"  # in ASCII, so that they survive any code page
_REACH = 12  # words on each side


class RunText:
    """The words of the run's text, without any gold tags, as questions point into it.

    A token is an index into the whole text. Its place is a sentence and a token, both from 1.
    """

    def __init__(self, sentences: Sequence[Sequence[str]]) -> None:
        self.sentences = sentences
        self.starts = np.cumsum([0, *map(len, sentences)])

    def token_at(self, sentence: int, token: int) -> int | None:
        if 0 < sentence <= len(self.sentences) and 0 < token <= len(self.sentences[sentence - 1]):
            return int(self.starts[sentence - 1]) + token - 1
        return None

    def place(self, token: int) -> tuple[int, int]:
        sentence = int(self.starts.searchsorted(token, "right"))
        return sentence, token - int(self.starts[sentence - 1]) + 1

    def parts(self, token: int) -> tuple[Sequence[str], str, Sequence[str]]:
        """Return the words before a token in its sentence, its own word, and the words after it."""
        sentence, position = self.place(token)
        words = self.sentences[sentence - 1]
        return words[: position - 1], words[position - 1], words[position:]

    def word(self, token: int) -> str:
        return self.parts(token)[1]

    def context(self, token: int) -> str:
        before, word, after = self.parts(token)
        more_before, more_after = (["..."] * (len(side) > _REACH) for side in (before, after))
        marked = f"{OPEN}{word}{CLOSE}"
        return " ".join([*more_before, *before[-_REACH:], marked, *after[:_REACH], *more_after])

    def tokens_of(self, word: str) -> list[int]:
        return self._tokens.get(word, [])

    @cached_property
    def _tokens(self) -> dict[str, list[int]]:
        tokens = defaultdict(list)
        for token, word in enumerate(word for words in self.sentences for word in words):
            tokens[word].append(token)
        return tokens
