"""The user's dictionary: its file, the weights that it teaches, and the tags that it rules out.

Listed words and the likely forms of its stems are examples, from which the tagger's own
regression learns as it does from the guess. So a headword also teaches the words that behave
like it.
"""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ppl_pos.annotation.regression import ANY_OTHER_TAG, Prior, regression_from
from ppl_pos.annotation.tagset import Tagset, check_spelling, is_answer
from ppl_pos.corpus.casing import Casing, forms_of
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.lexicons import tags_by_stems
from ppl_pos.corpus.sheets import SheetLayout, read_sheet, sheet_bytes
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.errors import InputError
from ppl_pos.fitting.supervision import DictionarySource, by_form, entries_of
from ppl_pos.runs.folder import write_file
from ppl_pos.runs.learned.features import TokenFeatures
from ppl_pos.runs.learned.files import HEADWORDS, contents
from ppl_pos.runs.learned.scores import Limits
from ppl_pos.runs.learned.tagger import Answered
from ppl_pos.runtime.display import as_cell, from_cell

Entries: TypeAlias = Mapping[str, Collection[str]]
"""The tags of each word."""

_LAYOUT = SheetLayout({"word": ["word"], "tag": ["tag"]}, is_sortable=True)
_ADVICE = "To allow a tag, list it with --tags"
_MOST_EXAMPLES = 1500
_WEIGHT = 0.4  # of a listed word's token, where an answer has 1
_MOST_TOKENS = 3  # of one listed word that count, since the unlisted words are like the rare ones
_STEM_POWER = 4  # of a link's chance in its weight, because wrong links are wrong together


class Headwords:
    """The run's dictionary, headwords.tsv. Its tags count as in use, as those of answers do."""

    def __init__(
        self, folder: Path, corpus: Corpus, casing: Casing, tagset: Tagset, encoding: str | None
    ) -> None:
        self._folder, self._corpus, self._casing = folder, corpus, casing
        self._tagset, self._encoding = tagset, encoding
        tagset.of_dictionary = sorted(filter(is_answer, tags_of(self._as_kept())))

    def read(self) -> Entries:
        """Return the entries that can be used, by the forms in which the run sees their words."""
        entries = self._usable(self._as_kept())
        self._tagset.of_dictionary = sorted(tags_of(entries))
        return entries

    def replace(self, dictionary: DictionarySource) -> int:
        """Keep a dictionary in place of any earlier one, and return how many words are used."""
        entries = entries_of(dictionary, self._corpus, self._casing, self._encoding)
        rows = [(word, tag) for word, tags in entries.items() for tag in tags]
        for word, tag in rows:
            check_spelling(tag, f"the dictionary's entry for {word!r}")
        if not self._usable(entries):
            raise InputError(f"the dictionary has no tag that answers may have. {_ADVICE}")
        content = sheet_bytes([_LAYOUT.titles, *(map(as_cell, row) for row in rows)])
        write_file(self._folder / HEADWORDS, content.decode())
        return len(self.read())

    def warn_of_other_tags(self, used: Collection[str]) -> None:
        """Point out tags that the list lacks, or a set that is not that of the answers."""
        tags, declared = tags_of(self._as_kept()), self._tagset.declared()
        if declared and (others := ", ".join(map(repr, sorted(tags - declared.keys())))):
            warnings.warn(f"the dictionary's {others} cannot be used. {_ADVICE}", stacklevel=4)
        elif tags and used and tags.isdisjoint(used):
            message = f"no answer has any of the dictionary's tags, such as {min(tags)!r}"
            warnings.warn(f"{message}, so the tagger learns both sets side by side", stacklevel=4)

    def _as_kept(self) -> Entries:
        """Read all entries as the file has them."""
        content = contents(self._folder, HEADWORDS).get(HEADWORDS, b"")
        sheet = read_sheet(content, str(self._folder / HEADWORDS), self._encoding, _LAYOUT)
        if sheet.rows and not sheet.header:
            raise InputError(f"{sheet.name} needs a header with the columns word and tag")
        entries: dict[str, list[str]] = {}
        for line in sheet.rows:
            word, tag = cells = [from_cell(sheet.cell(line, column)) for column in _LAYOUT.titles]
            sheet.check_typed(line, cells)
            check_spelling(tag, f"{sheet.name}, line {line}")
            entries.setdefault(word, []).append(tag)
        return entries

    def _usable(self, entries: Entries) -> Entries:
        """Keep the entries with allowed tags, under the forms in which the run sees their words."""
        declared, usable = self._tagset.declared(), {}
        for form, tags in by_form(entries, self._corpus, self._casing).items():
            kept = [tag for tag in tags if is_answer(tag) and tag in (declared or tags)]
            if form and kept:
                usable[form] = kept
        return usable


def tags_of(entries: Entries) -> set[str]:
    return {tag for tags in entries.values() for tag in tags}


def prior_of(
    entries: Entries, corpus: Corpus, features: TokenFeatures, guess: Prior | None
) -> Prior | None:
    """Learn from the entries, on top of any guess. Their words are written as in the corpus."""
    tags = tuple(sorted(tags_of(entries)))
    tags += tuple(tag for tag in (guess.tags if guess else ()) if tag not in tags)
    numbered = {word: list(map(tags.index, names)) for word, names in entries.items()}
    words = corpus.words[: features.num_tokens]  # without any extra text
    counts = np.bincount(words, minlength=len(corpus.vocabulary))

    shares = tags_by_stems(corpus.vocabulary, numbered, len(tags))
    weights = shares.sum(axis=1) ** _STEM_POWER
    for word in numbered.keys() & corpus._ids.keys():
        row = corpus._ids[word]
        shares[row] = np.isin(range(len(tags)), numbered[word])
        weights[row] = min(counts[row], _MOST_TOKENS)
    chances = weights[words] / counts[words]
    if not chances.any():
        message = "no word of the text is in the dictionary, or has one of its stems"
        warnings.warn(message, stacklevel=2)
        return guess

    times = np.random.default_rng(0).exponential(size=len(words)) / (chances + 1e-300)
    tokens = np.argsort(times)[: min(_MOST_EXAMPLES, np.count_nonzero(chances))]
    drawn, rows = words[tokens], features.rows(tokens)
    targets = (1 - ANY_OTHER_TAG) * shares[drawn] / shares[drawn].sum(axis=1, keepdims=True)
    targets = np.column_stack([targets, np.full(len(tokens), ANY_OTHER_TAG)])
    targets *= _WEIGHT * (weights[drawn] / np.bincount(drawn)[drawn])[:, None]
    return regression_from(guess, tags, rows, targets)[1]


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
