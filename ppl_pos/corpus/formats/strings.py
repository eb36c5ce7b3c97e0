"""Text that a container holds as strings, which may be tokenized, tagged or raw."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import regex

from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.markup import has_markup
from ppl_pos.corpus.formats.sample import SAMPLE_SIZE, share
from ppl_pos.corpus.formats.slash import tag_notation
from ppl_pos.corpus.formats.text import check_spaces
from ppl_pos.corpus.formats.tokens import Token, as_document, ends_in_stop, split_at_stops, untagged
from ppl_pos.corpus.tokenizer import as_letters, is_unseen, tokenize
from ppl_pos.errors import InputError

LIST = re.compile(r"""[\[({]+(['"])[^'"\n]+\1[,:] ?[\[('"\d]""")  # as Python prints one

_PUNCTUATION = regex.compile(r"\p{Terminal_Punctuation}+")
_ENDS_IN_PUNCTUATION = regex.compile(
    r"""(?r)\p{L}[\p{L}\p{M}\p{N}]\p{N}?\p{Terminal_Punctuation}+[\p{Pe}\p{Pf}"']*\Z"""
)


class StringSplitter:
    """Splits all of a file's strings in the way that suits the first ones."""

    def __init__(self, first: Iterable[str], source: str, may_be_mixed: bool = False) -> None:
        """Judge by the `first` strings whether they are tagged, tokenized or raw.

        may_be_mixed: whether a run's words can show that one string alone is raw prose.
        """
        strings, self._may_be_mixed = _beginning(first), may_be_mixed
        if share(map(LIST.match, strings)) > 0.5 or share(map(has_markup, strings)) > 0.5:
            raise InputError(
                f"{source} has lists or markup where its text should be: save the text alone, or "
                "its tokens as JSON Lines"
            )
        self._notation = tag_notation(" ".join(strings).split())
        if not self._notation:
            check_spaces("\n".join(strings), source)
        self.is_raw = not self._notation and is_raw(strings)
        lines = [self._tokens(line) for string in strings for line in _unwrapped(string)]
        self._at_stops = len(list(split_at_stops(lines))) > 1.5 * len(lines)

    def sentence(self, string: str) -> list[Token]:
        """Split a string that the file marks as one sentence into tokens."""
        if self.is_raw:
            return untagged(chain.from_iterable(tokenize(" ".join(string.split()))))
        return self._tokens(string)

    def sentences(self, string: str) -> Iterable[list[Token]]:
        """Split a string that may be a paragraph or a whole document into sentences."""
        if self.is_raw or (self._may_be_mixed and not self._notation and _is_raw_alone(string)):
            return map(untagged, tokenize("\n\n".join(_unwrapped(string))))
        lines = map(self._tokens, _unwrapped(string))
        return split_at_stops(lines) if self._at_stops else lines

    def _tokens(self, string: str) -> list[Token]:
        words = string.split()
        return list(map(self._notation.split, words)) if self._notation else untagged(words)


def from_paragraphs(paragraphs: Sequence[str], source: str) -> Document:
    """Build a document of running text, which may be tokenized, tagged or raw."""
    splitter = StringSplitter(paragraphs, source)
    return as_document((s for each in paragraphs for s in splitter.sentences(each)), source)


def is_punctuated(passages: Iterable[str]) -> bool:
    """Tell whether enough of them end in a final stop for stops to mark the sentences."""
    return share(map(ends_in_stop, passages)) > 0.2


def join_at_stops(parts: Iterable[str]) -> list[str]:
    """Join cues or verses up to each final stop or "", unless hardly any has a stop."""
    parts = list(parts)
    has_stops = is_punctuated(filter(None, parts))
    passages: list[list[str]] = [[]]
    for part in parts:
        passages[-1].append(part)
        if not (part and has_stops) or ends_in_stop(part):
            passages.append([])
    return [passage for each in passages if (passage := " ".join(each).strip())]


def is_raw(strings: Sequence[str]) -> bool:
    """Whether punctuation sticks to words more often than it stands alone. If so, it warns."""
    words = as_letters(" ".join(strings)[:SAMPLE_SIZE]).split()
    stuck, alone = (
        sum(map(bool, map(f, words))) for f in (_ENDS_IN_PUNCTUATION.match, _PUNCTUATION.fullmatch)
    )
    if raw := stuck > max(alone, len(strings) / 10) and len(words) > len(strings):
        # Without the file's name, a folder of such files gets one warning.
        warnings.warn("the text is raw prose, so its punctuation is split off", stacklevel=1)
    return raw


def _is_raw_alone(string: str) -> bool:
    """Tell whether punctuation never stands alone, and makes a word that the run has not seen."""
    pairs = zip(string.split(), as_letters(string).split(), strict=True)
    marked = [(word, shown) for word, shown in pairs if not shown.isalnum()]
    return any(
        _ENDS_IN_PUNCTUATION.match(shown) and is_unseen(word) for word, shown in marked
    ) and not any(_PUNCTUATION.fullmatch(shown) for _, shown in marked)


def has_phrases(strings: Iterable[str]) -> bool:
    """Tell whether most of the strings have three words or more."""
    return share(len(string.split(None, 2)) > 2 for string in strings if string) > 0.5


def _beginning(strings: Iterable[str]) -> list[str]:
    kept, room = [], SAMPLE_SIZE
    for string in filter(None, map(str.strip, strings)):
        kept.append(string[:room])
        if (room := room - len(string)) <= 0:
            break
    return kept


def _unwrapped(string: str) -> Iterator[str]:
    """Yield a string's lines, but join those of a paragraph that is wrapped mid-sentence."""
    for paragraph in re.split(r"\n[^\S\n]*\n", string):
        lines = [line for line in map(str.strip, paragraph.split("\n")) if line]
        is_wrapped = share(map(ends_in_stop, lines[:-1])) < 0.5 and any(map(ends_in_stop, lines))
        yield from [" ".join(lines)] if is_wrapped else lines
