"""A text as it was read, with all that training must not see, and what a tagger says of it."""

from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, repeat
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus, checked_sentences
from ppl_pos.corpus.covariates import NO_VALUE, Reader, from_conllu
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.errors import InputError
from ppl_pos.runtime.arrays import blocks_of

if TYPE_CHECKING:
    from ppl_pos.corpus.encoder.encoded import Encoded

GOLD_COLUMNS = ("upos", "xpos")
NO_SPACE = "SpaceAfter=No"

UPOS = frozenset(  # the tags of Universal Dependencies
    {"ADJ", "ADP", "ADV", "AUX", "CCONJ", "DET", "INTJ", "NOUN", "NUM", "PART", "PRON", "PROPN"}
    | {"PUNCT", "SCONJ", "SYM", "VERB", "X"}
)
OLDER_UPOS = {"CONJ": "CCONJ", "PRT": "PART", ".": "PUNCT"}  # those of Petrov et al. (2012)
UNIVERSAL = UPOS | {*OLDER_UPOS, NO_VALUE}


@dataclass(frozen=True, eq=False, repr=False)
class Document:
    """Sentences in their original spelling, their gold tags, and the whole as CoNLL-U."""

    text: NumberedText
    gold: dict[str, list[str]]  # [tokens] for each of GOLD_COLUMNS that is not all NO_VALUE
    annotated: str | None = None  # as CoNLL-U, unless that would hold nothing but the words
    formats: tuple[str, ...] = ()  # of each file that it was read from, in words
    places: Sequence[tuple[str, Sequence[int]]] = ()  # each file, and the line of each sentence
    given_covariates: Reader | None = None  # those of the `Corpus` that it was made from
    encoded: "Encoded | None" = None  # the vectors of that `Corpus`, or of the run that it trained

    @classmethod
    def from_sentences(
        cls, sentences: Iterable[Sequence[str]], space_after: Iterable[bool] | None = None
    ) -> "Document":
        """Build a document of plain words. space_after: for each token; by default all have one."""
        text = NumberedText.of(checked_sentences(list(sentences)))
        for word in text.forms:
            if not {"\t", "\n", "\r", "\0"}.isdisjoint(word):
                raise InputError(
                    f"CoNLL-U cannot hold the tab, line end or NUL in the word {word!r}"
                )
        if space_after is None:
            return cls(text, {})
        spaces = np.fromiter(space_after, np.int8)
        return cls(text, {}, "".join(as_conllu(text, (NO_SPACE, NO_VALUE), spaces)))

    @classmethod
    def from_tagged(cls, sentences: Iterable[Sequence[tuple[str, str]]]) -> "Document":
        """Build a document of (word, tag) pairs. Tags are UPOS if all are universal, else XPOS."""
        kept = [sentence for sentence in sentences if sentence]
        tags = [tag or NO_VALUE for sentence in kept for _, tag in sentence]
        text = NumberedText.of([word for word, _ in sentence] for sentence in kept)
        column = gold_column(tags)
        return cls(text, {}).with_gold({column: tags} if column else {})

    def with_gold(self, gold: dict[str, list[str]]) -> "Document":
        """Return a document of these words, with a tag for each token in some GOLD_COLUMNS."""
        if not gold:
            return self
        upos, xpos = (iter(gold.get(column) or repeat(NO_VALUE)) for column in GOLD_COLUMNS)
        rest = f"\t{NO_VALUE}" * 5
        blocks = (
            "".join(
                f"{id_}\t{word}\t{NO_VALUE}\t{next(upos)}\t{next(xpos)}{rest}\n"
                for id_, word in enumerate(words, start=1)
            )
            for words in self.text.sentences()
        )
        return replace(self, gold=gold, annotated="".join(f"{block}\n" for block in blocks))

    @classmethod
    def join(cls, documents: Sequence["Document"]) -> "Document":
        if len(documents) == 1:
            return documents[0]
        gold = {
            column: [
                tag
                for document in documents
                for tag in document.gold.get(column) or [NO_VALUE] * document.num_tokens
            ]
            for column in GOLD_COLUMNS
            if any(column in document.gold for document in documents)
        }
        text = NumberedText.join([document.text for document in documents])
        formats = tuple(format for document in documents for format in document.formats)
        places = [place for document in documents for place in document.places]
        annotated = None
        if any(document.annotated for document in documents):
            annotated = "".join(document.conllu for document in documents)
        return cls(
            text, gold, annotated, formats, places if all(d.places for d in documents) else ()
        )

    @cached_property
    def sentences(self) -> list[list[str]]:
        return list(self.text.sentences())

    @property
    def conllu(self) -> str:
        if self.annotated is not None:
            return self.annotated
        return "".join(as_conllu(self.text, [NO_VALUE], np.zeros_like(self.text.ids)))

    def as_corpus(self, casing: Casing, vocabulary: Container[str] = ()) -> Corpus:
        """Return the corpus that a model sees. vocabulary: as `Casing.fold` takes it."""
        corpus = Corpus._of(casing.fold(self.text, vocabulary))
        return corpus._with(
            _read_covariate=self.covariate, _written=self.text, _encoded=self.encoded
        )

    def covariate(self, name: str) -> list[str] | None:
        if self.given_covariates:
            return self.given_covariates(name)
        return from_conllu(name, self.conllu, self.sentence_files())

    def sentence_files(self) -> list[str]:
        """List the file that each sentence came from, or NO_VALUE if that is not known."""
        files = [file for file, lines in self.places for _ in lines]
        return files or [NO_VALUE] * self.num_sentences

    def where(self, sentence: int) -> str:
        """Name the file and line of a sentence, for an error message."""
        for file, lines in self.places:
            if sentence < len(lines):
                return f"{file}, line {lines[sentence]}"
            sentence -= len(lines)
        return f"sentence {sentence + 1}"

    def gold_columns(self, asked: str | None) -> list[str]:
        """List the gold column that is asked for, or else all that are filled."""
        if asked not in (None, *GOLD_COLUMNS):
            raise InputError(f"gold must be {' or '.join(GOLD_COLUMNS)}, not {asked!r}")
        columns = [column for column in self.gold if asked in (None, column)]
        if not columns:
            other = " and ".join(self.gold)
            raise InputError(
                f"the text has no gold tags as {asked}; it has {other}"
                if other
                else "no gold tags were found in the text. If it has them in a field or column, "
                "name that, as in --format jsonl:FIELD:TAGS or columns:COLUMN:TAGS"
            )
        return columns

    def describe(self) -> str:
        """Say how the files were read, or return "" if there were none."""
        files = [
            f"{count:,} file{'s' * (count > 1)} as {format}"
            for format, count in Counter(self.formats).items()
        ]
        gold = f", with gold tags ({', '.join(self.gold)}) for scoring only" if self.gold else ""
        return f"Read {' and '.join(files)}{gold}" if files else ""

    @property
    def num_tokens(self) -> int:
        return len(self.text.ids)

    @property
    def num_sentences(self) -> int:
        return len(self.text.lengths)


def gold_column(tags: Iterable[str]) -> str | None:
    """Name the column for tags of no stated kind, or none if all are missing."""
    distinct = set(tags) - {NO_VALUE}
    return None if not distinct else "upos" if distinct <= UNIVERSAL else "xpos"


def as_conllu(text: NumberedText, miscs: Sequence[str], choices: NDArray) -> Iterator[str]:
    """Write a text as CoNLL-U, a block of lines at a time.

    choices: [tokens] which of the `miscs` each has in its last column.
    """
    ends = np.cumsum(text.lengths, dtype=np.int64)
    numbers = np.array([f"{n + 1}\t" for n in range(text.lengths.max(initial=0))], object)
    forms, empty = np.array(text.forms, object), f"\t{NO_VALUE}" * 7
    rests = np.array([[f"{empty}\t{misc}\n{end}" for misc in miscs] for end in ("", "\n")], object)
    for block in blocks_of(len(text.ids)):
        tokens = np.arange(block.start, block.stop)
        sentence = np.searchsorted(ends, tokens, side="right")
        to_end = ends[sentence] - tokens
        columns = (
            numbers[text.lengths[sentence] - to_end],
            forms[text.ids[block]],
            rests[(to_end == 1).astype(int), choices[block]],
        )
        yield "".join(np.column_stack(columns).ravel().tolist())


MACHINE = "ppl-pos"  # what marks the tags that are added to a user's file as not the user's


class Tagged(NamedTuple):
    """What a tagger says of the tokens of a text.

    Each field has an entry for each token, or is None where the tagger has nothing to say.
    """

    classes: list[int] | None  # a file of learned tags has none
    names: list[str] | None  # learned tags, or else the names of the classes, if any has one
    confidence: list[float] | None  # in the names

    def labels(self) -> list[str]:
        """Return one label for each token: its tag, or its class's number if that has no name."""
        if self.classes is None:
            return self.names or []
        names = self.names or [""] * len(self.classes)
        return [name or str(number) for name, number in zip(names, self.classes, strict=True)]


TagDocument: TypeAlias = Callable[["Document"], Tagged]


def unused_name(taken: Container[str]) -> str:
    """Name a field for the machine's tags, so that none that is there is written over."""
    names = (MACHINE if number == 1 else f"{MACHINE}-{number}" for number in count(1))
    return next(name for name in names if name not in taken)
