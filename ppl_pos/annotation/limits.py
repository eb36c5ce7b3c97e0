"""What overrules the tagger's scores: a dictionary's entries, and kinds of token with no tag."""

from collections import Counter
from collections.abc import Collection, Sequence

from ppl_pos.annotation.headwords import Entries
from ppl_pos.corpus.casing import Casing, forms_of
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.runs.learned.scores import Limits
from ppl_pos.runs.learned.tagger import Answered

_KIND_NAMES = {"word": "words", "number": "numbers", "punctuation": "punctuation"}
_GUESSED_AS = {"number": {"NUM"}, "punctuation": {"PUNCT", "."}}


def limits_of(
    answered: Sequence[Answered],
    entries: Entries,
    guessable: Collection[str],
    corpus: Corpus,
    casing: Casing,
) -> Limits:
    """Work out which tags each listed word may have, and which kinds of token get none.

    A listed word may have the tags of its entry and of its answers. A kind of token is left
    untagged if nothing has taught it a tag.
    """
    answers = [
        (sentence.words[place], tag)
        for sentence in answered
        for place, tag in sentence.tags.items()
    ]
    listed = {word: set(tags) for word, tags in entries.items()}
    for word, tag in answers:
        for form in listed.keys() & {*forms_of(word), casing.form(word)}:
            listed[form].add(tag)
    examples = [*(word for word, _ in answers), *(listed.keys() & corpus._ids.keys())]
    taught = {*map(shape_of, examples), *["word"] * bool(entries or guessable)}
    taught |= {kind for kind, tags in _GUESSED_AS.items() if not tags.isdisjoint(guessable)}
    untagged = frozenset(_KIND_NAMES.keys() - taught)
    return Limits({word: sorted(tags) for word, tags in listed.items()}, untagged)


def describe_untagged(kinds: Sequence[str], num_tokens: int) -> str:
    """Explain why some of a text's tokens have no tag. kinds: that of each such token."""
    names = " or ".join(_KIND_NAMES[kind] for kind, _ in Counter(kinds).most_common())
    return (
        f"No answer covers {names}, so {len(kinds):,} of the text's {num_tokens:,} tokens get no "
        "tag. The estimate counts them as wrong."
    )
