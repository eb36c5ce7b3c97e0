"""A text as it was read, with all that training must not see."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

from ppl_pos.corpus.corpus import checked_sentences
from ppl_pos.errors import InputError

GOLD_COLUMNS = ("upos", "xpos")
NO_VALUE = "_"


@dataclass(frozen=True, eq=False, repr=False)
class Document:
    """Sentences in their original spelling, their gold tags, and the whole as CoNLL-U."""

    sentences: list[list[str]]
    gold: dict[str, list[str]]  # [tokens] for each of GOLD_COLUMNS that is not all NO_VALUE
    conllu: str

    @classmethod
    def from_sentences(cls, sentences: Iterable[Sequence[str]]) -> "Document":
        kept = [sentence for sentence in checked_sentences(sentences) if sentence]
        for word in set(chain.from_iterable(kept)):
            if not {"\t", "\n", "\r", "\0"}.isdisjoint(word):
                raise InputError(
                    f"CoNLL-U cannot hold the tab, line end or NUL in the word {word!r}"
                )
        blank_columns = f"\t{NO_VALUE}" * 8
        blocks = (
            "".join(f"{id_}\t{word}{blank_columns}\n" for id_, word in enumerate(sentence, start=1))
            for sentence in kept
        )
        return cls(kept, {}, "".join(f"{block}\n" for block in blocks))

    @classmethod
    def join(cls, documents: Sequence["Document"]) -> "Document":
        gold = {
            column: [
                tag
                for document in documents
                for tag in document.gold.get(column) or [NO_VALUE] * document.num_tokens
            ]
            for column in GOLD_COLUMNS
            if any(column in document.gold for document in documents)
        }
        sentences = [sentence for document in documents for sentence in document.sentences]
        return cls(sentences, gold, "".join(document.conllu for document in documents))

    def gold_columns(self, asked: str | None) -> list[str]:
        """The one that is asked for, or else all that are filled."""
        if asked not in (None, *GOLD_COLUMNS):
            raise InputError(f"gold must be {' or '.join(GOLD_COLUMNS)}, not {asked!r}")
        columns = [column for column in self.gold if asked in (None, column)]
        if not columns:
            raise InputError(
                f"the text has no gold tags in a CoNLL-U {asked or 'upos or xpos'} column"
            )
        return columns

    @property
    def num_tokens(self) -> int:
        return sum(map(len, self.sentences))
