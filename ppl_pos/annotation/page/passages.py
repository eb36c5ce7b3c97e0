"""How the page shows a token: in its sentence, with the source's glosses and translations."""

import re
import unicodedata
from collections import Counter
from typing import Any

import numpy as np

from ppl_pos.annotation.labels import Labels
from ppl_pos.annotation.tagset import is_answer
from ppl_pos.annotation.text import RunText
from ppl_pos.corpus.covariates import NO_VALUE, from_conllu
from ppl_pos.corpus.document import Document

# Treebanks write text_en, text[eng] or english_text. Their text_orig and text_raw are no languages.
_TRANSLATION = re.compile(
    r"^# *(?:translation\w*|english_text|text_(?!raw|old|ipa)[a-z]{2,3}(?:-\w+)?|text\[\w{2,3}\])"
    r" *= *(\S.*)",
    re.MULTILINE,
)
_REACH, _MOST_OCCURRENCES = 6, 8  # words on each side in a list; lines


class Passages:
    """Describes tokens in their sentences, as JSON for the page."""

    def __init__(self, text: RunText, document: Document) -> None:
        self._text, self._blocks = text, (document.annotated or "").split("\n\n")

    def whole(self, token: int) -> dict[str, Any]:
        """Describe a token with all of its sentence."""
        sentence, position = self._text.place(token)
        words, block = self._text.sentences[sentence - 1], "".join(self._blocks[sentence - 1 :][:1])
        glosses = from_conllu("Gloss", block, [""]) or []
        return self.line(token) | {
            "words": words,
            "position": position - 1,
            "glosses": [gloss if gloss != NO_VALUE else "" for gloss in glosses],
            "translations": _TRANSLATION.findall(block),
        }

    def line(self, token: int) -> dict[str, Any]:
        """Describe a token with a few words on each side."""
        before, word, after = self._text.parts(token)
        return {
            "token": token,
            "place": "Sentence {:,}, token {:,}".format(*self._text.place(token)),
            "before": " ".join(["…"] * (len(before) > _REACH) + [*before[-_REACH:], ""]),
            "word": word,
            "after": " ".join(["", *after[:_REACH]] + ["…"] * (len(after) > _REACH)),
            "direction": _direction("".join([*before, word, *after])),
        }

    def occurrences(self, token: int, labels: Labels) -> tuple[list[int], int]:
        """Pick other tokens of the word from all over the text, and count them all.

        Up to half of those picked have answers, as far as there are others.
        """
        word = self._text.word(token)
        forms = {word, word.lower(), word.capitalize(), word.upper()}
        others = sorted(t for form in forms for t in self._text.tokens_of(form) if t != token)
        answered = [other for other in others if other in labels and is_answer(labels[other].tag)]
        unanswered = sorted({*others} - {*answered})
        picked = _spread(answered, max(_MOST_OCCURRENCES // 2, _MOST_OCCURRENCES - len(unanswered)))
        return picked + _spread(unanswered, _MOST_OCCURRENCES - len(picked)), len(others)


def _spread(tokens: list[int], count: int) -> list[int]:
    return [tokens[i] for i in np.linspace(0, len(tokens) - 1, min(count, len(tokens)), dtype=int)]


def _direction(text: str) -> str:
    """Return "rtl" or "ltr" for a sentence.

    Go by most letters. A browser would go by the first, which may be that of a foreign name.
    """
    kinds = Counter(map(unicodedata.bidirectional, text))
    return "rtl" if kinds["R"] + kinds["AL"] > kinds["L"] else "ltr"
