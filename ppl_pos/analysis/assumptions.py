"""Whether gold tags bear out the anchor and one-tag assumptions (Stratos et al. 2016, Table 5)."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from ppl_pos.corpus.document import NO_VALUE
from ppl_pos.corpus.reading import Source, read


class Assumptions(NamedTuple):
    """What `check_assumptions` finds for one column of gold tags.

    Attributes:
        anchored_tags: The share of tags that have an anchor, which is a word with no other tag.
        unambiguous_words: The share of distinct words that have only one tag.
        one_tag_accuracy: The share of tokens that have their word's most common tag.
        anchors: Each tag's most frequent anchor and its count, or None if it has no anchor.

    Examples:
        >>> from io import StringIO
        >>> from ppl_pos.analysis import check_assumptions
        >>> check_assumptions(StringIO("we/P can/V the/D can/N"), format="slash")["xpos"].anchors
        {'P': ('we', 1), 'V': None, 'D': ('the', 1), 'N': None}
    """

    anchored_tags: float  # the share of tags that have a word with no other tag
    unambiguous_words: float  # the share of word types with one tag
    one_tag_accuracy: float  # the share of tokens that have their word's most common tag
    anchors: dict[str, tuple[str, int] | None]  # each tag's most frequent anchor, and its count


def check_assumptions(
    text: Source, *, gold: str | None = None, encoding: str | None = None, format: str | None = None
) -> dict[str, Assumptions]:
    """Measure how far each gold tag has a word of its own, and each word a single tag.

    Words are taken as they are written. Tokens without a gold tag are left out.

    Args:
        text: A text with gold tags, given as to `ppl_pos.fit`.
        gold: The column of gold tags, "upos" or "xpos". By default each one that is filled.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        format: The format of files, as in `ppl_pos.fit`. By default it is detected.

    Examples:
        >>> from io import StringIO
        >>> from ppl_pos.analysis import check_assumptions
        >>> found = check_assumptions(StringIO("we/P can/V the/D can/N"), format="slash")
        >>> found["xpos"].one_tag_accuracy
        0.75
    """
    document = read(text, encoding, format)
    words = list(chain.from_iterable(document.sentences))
    return {
        column: _check(zip(words, document.gold[column], strict=True))
        for column in document.gold_columns(gold)
    }


def _check(tokens: Iterable[tuple[str, str]]) -> Assumptions:
    pairs = Counter(pair for pair in tokens if pair[1] != NO_VALUE)
    counts_of_word = defaultdict(list)
    for (word, _), count in pairs.items():
        counts_of_word[word].append(count)
    anchors: dict[str, tuple[str, int] | None] = {}
    for (word, tag), count in pairs.most_common():
        if anchors.get(tag) is None:
            anchors[tag] = (word, count) if len(counts_of_word[word]) == 1 else None
    return Assumptions(
        anchored_tags=sum(map(bool, anchors.values())) / len(anchors),
        unambiguous_words=sum(len(c) == 1 for c in counts_of_word.values()) / len(counts_of_word),
        one_tag_accuracy=sum(map(max, counts_of_word.values())) / pairs.total(),
        anchors=anchors,
    )
