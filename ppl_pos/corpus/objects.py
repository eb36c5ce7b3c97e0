"""Texts that are Python objects: words, (word, tag) pairs, rows, and what `read` returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any

from ppl_pos.corpus.document import GOLD_COLUMNS, NO_VALUE, Document, gold_column
from ppl_pos.errors import InputError

_TEXTS = "sentences as lists of words or of (word, tag) pairs, or rows such as dicts"


@dataclass(frozen=True, repr=False)
class Text:
    """The sentences and gold tags that `read` found. It can be given wherever a text is needed.

    Attributes:
        sentences: Each sentence as a list of words, in their original spelling.
        gold: Under "upos" and "xpos", if the text has such tags, a list of them for each sentence.
            A word without a tag has "_".

    Examples:
        >>> import io, ppl_pos
        >>> ppl_pos.read(io.StringIO("The/DET ferry/NOUN")).gold
        {'upos': [['DET', 'NOUN']]}
    """

    sentences: list[list[str]]
    gold: dict[str, list[list[str]]]

    def __repr__(self) -> str:
        return (
            f"<Text of {len(self.sentences):,} sentences, gold: {', '.join(self.gold) or 'none'}>"
        )


def text_from(document: Document) -> Text:
    """Return a document's words and tags, which remember its trees and comments."""
    sentences = list(document.text.sentences())
    columns = {column: iter(tags) for column, tags in document.gold.items()}
    gold = {
        column: [list(islice(tags, len(words))) for words in sentences]
        for column, tags in columns.items()
    }
    text = Text(sentences, gold)
    vars(text)["_document"] = document
    return text


def read_object(source: Any, format: str | None) -> Document:
    """Read any text that is no file. An unchanged `Text` gives the document that it came from."""
    text = as_text(source, format, tidy=True)
    document = vars(source).get("_document") if isinstance(source, Text) else None
    if document and text_from(document) == text:
        return document
    lengths = list(map(len, text.sentences))
    for column, tags in text.gold.items():
        if column not in GOLD_COLUMNS or list(map(len, tags)) != lengths:
            raise InputError(f"gold[{column!r}] must be upos or xpos, with a tag for each word")
    gold = {column: [_tag(t) for each in tags for t in each] for column, tags in text.gold.items()}
    return Document.from_sentences(text.sentences).with_gold(gold)


def as_text(source: Any, format: str | None = None, tidy: bool = False) -> Text:
    """Return the words and tags of any text that is no file. Empty sentences keep their places.

    tidy: whether rows lose their blank tokens, as those of a file do.
    """
    if isinstance(source, Text):
        _refuse_format(format)
        return Text(_checked_words(listed_items(source.sentences)), source.gold)
    items = source if is_table(source) else listed_items(source)
    if is_table(items) or _are_rows(items):
        from ppl_pos.corpus.formats.rows import read_rows  # tagging words needs no reader

        return _of_pairs(read_rows(items, format, tidy))
    _refuse_format(format)
    if _are_tagged_words(items):
        from ppl_pos.corpus.formats.base import split_at_stops

        items = list(split_at_stops([items]))
    if items and all(map(_is_words_and_tags, items)):
        items = [list(zip(*item, strict=True)) for item in items]
    sentences = [_items_of(sentence, number) for number, sentence in enumerate(items, start=1)]
    if any(sentences) and all(_is_pair(token) for tokens in sentences for token in tokens):
        return _of_pairs(sentences)
    return Text(_checked_words(sentences), {})


def is_table(source: Any) -> bool:
    """Tell whether it has named columns or splits, or is one column, and so is no list of files."""
    if isinstance(source, Mapping):
        return all(isinstance(key, str) for key in source)
    library = type(source).__module__.partition(".")[0]
    is_column = library in ("datasets", "pyarrow", "polars", "pandas")
    return is_column or hasattr(source, "column_names") or hasattr(source, "columns")


def listed_items(source: Any) -> list[Any]:
    """List the items of an iterable. NLTK's view of a corpus's words gives untagged pairs."""
    try:
        remaining = iter(source)
    except TypeError:
        raise InputError(f"expected {_TEXTS}, and not {type(source).__name__}") from None
    items = list(remaining)
    if items and type(source).__module__.startswith("nltk.") and type(items[0]) in (str, tuple):
        from ppl_pos.corpus.formats.base import split_at_stops

        return list(split_at_stops([[(w, NO_VALUE) if isinstance(w, str) else w for w in items]]))
    return items


def _refuse_format(format: str | None) -> None:
    if format is not None:
        raise InputError("format is for files and rows, and sentences as lists have none")


def _are_rows(items: list[Any]) -> bool:
    """Tell whether these are dicts, or sentences whose tokens are."""
    tokens = (item[0] for item in items if isinstance(item, list | tuple) and item)
    return any(isinstance(first, Mapping) for first in (*items[:1], next(tokens, None)))


def _are_tagged_words(items: list[Any]) -> bool:
    """Tell one list of (word, TAG) pairs from sentences of two words, by the tags' capitals."""
    if not all(type(item) is tuple and len(item) == 2 and _is_pair(item) for item in items):
        return False
    words, tags = (sum(str(item[side]).isupper() for item in items) for side in (0, 1))
    return 2 * tags > len(items) > 2 * words


def _is_words_and_tags(item: Any) -> bool:
    """Tell whether it is a tuple of a sentence's list of words and its list of tags."""
    is_two_lists = type(item) is tuple and list(map(type, item)) == [list, list]
    return is_two_lists and len(item[0]) == len(item[1])


def _is_pair(token: Any) -> bool:
    """Tell whether a token is a word with its tag.

    A chunk tag may follow the tag. NLTK's trees are lists too, but of a subclass.
    """
    is_short = (isinstance(token, tuple) or type(token) is list) and len(token) in (2, 3)
    return is_short and isinstance(token[0], str) and isinstance(token[1], str | Integral | None)


def _items_of(sentence: Any, number: int) -> list[Any]:
    if isinstance(sentence, str | bytes):
        raise InputError(f"sentence {number} is one string: split it into a list of words")
    if isinstance(sentence, Mapping) or not isinstance(sentence, Iterable):
        raise InputError(f"sentence {number} is {sentence!r:.40}, and not a list of words")
    return list(sentence)


def _checked_words(sentences: Iterable[Any]) -> list[list[str]]:
    checked = [_items_of(sentence, number) for number, sentence in enumerate(sentences, start=1)]
    for number, words in enumerate(checked, start=1):
        for word in words:
            if not isinstance(word, str) or not word:
                raise InputError(
                    f"sentence {number} holds {word!r:.40}: words are non-empty strings"
                )
    return checked


def _of_pairs(sentences: Sequence[Sequence[Sequence[Any]]]) -> Text:
    words = _checked_words([token[0] for token in tokens] for tokens in sentences)
    tags = [[_tag(token[1]) for token in tokens] for tokens in sentences]
    column = gold_column(tag for each in tags for tag in each)
    return Text(words, {column: tags} if column else {})


def _tag(tag: Any) -> str:
    return NO_VALUE if tag is None else " ".join(str(tag).split()) or NO_VALUE
