"""Sentences as arrays of word ids: all that a model ever sees."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_pos.errors import InputError

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True, eq=False, repr=False)
class Corpus:
    """A text with its words numbered, as models take it. Build one with `from_sentences`.

    Attributes:
        vocabulary: The distinct words, most frequent first.
        words: Each token's index in the vocabulary, in corpus order.
        lengths: The number of tokens in each sentence.

    Examples:
        >>> from ppl_pos import Corpus
        >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
        >>> corpus.words.tolist(), corpus.lengths.tolist()
        ([0, 1, 0, 2], [2, 2])
    """

    vocabulary: tuple[str, ...]
    words: NDArray[np.int32]
    lengths: NDArray[np.int32]
    _new_words: dict[str, int] = field(default_factory=dict, init=False)
    _unit: ClassVar[str] = "tokens"  # what each of `words` is
    _has_context: ClassVar[bool] = True  # whether `words` stand in real sentences

    @classmethod
    def from_sentences(cls, sentences: Iterable[Sequence[str]]) -> "Corpus":
        """Build a corpus, taking each word exactly as given.

        Args:
            sentences: Lists of words. Empty ones are left out.

        Examples:
            >>> from ppl_pos import Corpus
            >>> Corpus.from_sentences([["a", "dog"], ["the", "dog"]]).vocabulary
            ('dog', 'a', 'the')
        """
        kept = [sentence for sentence in checked_sentences(sentences) if sentence]
        if not kept:
            raise InputError("the corpus has no words")
        vocabulary = tuple(word for word, _ in Counter(chain.from_iterable(kept)).most_common())
        ids = {word: index for index, word in enumerate(vocabulary)}
        words = np.fromiter(map(ids.__getitem__, chain.from_iterable(kept)), np.int32)
        return cls(vocabulary, words, np.fromiter(map(len, kept), np.int32))

    @cached_property
    def frequencies(self) -> NDArray[np.int64]:
        """How often each word of the vocabulary occurs."""
        return np.bincount(self.words, minlength=len(self.vocabulary))

    @cached_property
    def alphabet(self) -> tuple[str, ...]:
        """The characters that occur, in code point order."""
        return tuple(sorted(set("".join(self.vocabulary))))

    def map(self, function: Callable[[str], object]) -> "Corpus":
        """Return a corpus in which each word is replaced by a feature of it, such as its ending.

        Args:
            function: A function of a word. Its result is converted to a string.

        Examples:
            >>> from ppl_pos import Corpus
            >>> Corpus.from_sentences([["dogs", "chased", "cats"]]).map(lambda w: w[-1]).vocabulary
            ('s', 'd')
        """
        values = [str(function(word)) for word in self.vocabulary]
        counts = Counter[str]()
        for value, frequency in zip(values, self.frequencies.tolist(), strict=True):
            counts[value] += frequency
        ids = {value: index for index, (value, _) in enumerate(counts.most_common())}
        value_of_word = np.fromiter(map(ids.__getitem__, values), np.int32)
        return Corpus(tuple(ids), value_of_word[self.words], self.lengths)

    def decode(self, words: ArrayLike, lengths: ArrayLike | None = None) -> list[list[str]]:
        """Turn word ids back into sentences.

        Args:
            words: A word id for each token. An id past the vocabulary stands for a new word that a
                program over this corpus has spelled.
            lengths: The number of tokens in each sentence. By default those of this corpus.

        Examples:
            >>> from ppl_pos import Corpus
            >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
            >>> corpus.decode([2, 0, 1], lengths=[1, 2])
            [['cat'], ['the', 'dog']]
        """
        tokens = np.array([*self.vocabulary, *self._new_words], dtype=object)[np.asarray(words)]
        ends = np.cumsum(self.lengths if lengths is None else lengths)
        if tokens.shape != (ends[-1],):
            raise InputError(f"expected one draw of {ends[-1]} word ids, not shape {tokens.shape}")
        return [sentence.tolist() for sentence in np.split(tokens, ends[:-1])]

    def _id_of(self, word: str) -> int:
        """The id of a generated word, which `decode` will know."""
        if word in self._ids:
            return self._ids[word]
        return self._new_words.setdefault(word, len(self.vocabulary) + len(self._new_words))

    def _ids_of(self, words: Sequence[str]) -> NDArray[np.int64]:
        """-1 for a word that the vocabulary lacks."""
        return np.array([self._ids.get(word, -1) for word in words], np.int64)

    def _has_words_of(self, other: "Corpus") -> bool:
        return self.vocabulary == other.vocabulary and np.array_equal(self.words, other.words)

    def _sentences(self, chosen: NDArray[np.bool_]) -> "Corpus":
        """chosen: [sentences]. The vocabulary is that of the part."""
        words = self.words[np.repeat(chosen, self.lengths)]
        return Corpus.from_sentences(self.decode(words, self.lengths[chosen]))

    def _stream(self) -> NDArray[np.int32]:
        """The words with a boundary, whose id is V, before, between and after the sentences."""
        return np.insert(self.words, [0, *np.cumsum(self.lengths)], len(self.vocabulary))

    def _bigrams(self) -> "sparse.csr_array":
        """[V + 1, V + 1] how often the column follows the row."""
        stream, shape = self._stream(), (len(self.vocabulary) + 1,) * 2
        from scipy import sparse  # slow to import, and --help needs this module for the formats

        return sparse.csr_array(
            (np.ones(len(stream) - 1, np.int64), (stream[:-1], stream[1:])), shape
        )

    def _require_text(self, fault: str) -> None:
        """Refuse a table of counts, which has no sentences."""

    def _arrays(self) -> dict[str, NDArray]:
        """What a run saves of it, besides the vocabulary."""
        return {"words": self.words, "lengths": self.lengths}

    def _training_data(self) -> list[NDArray]:
        return [self.words, self.lengths]

    @property
    def _num_ngrams(self) -> int:
        """How many an estimator holds, at most."""
        return len(self.words)

    @property
    def _num_sentences(self) -> int:
        return len(self.lengths)

    @property
    def _weights(self) -> NDArray[np.int64]:
        """[tokens] how many tokens each stands for."""
        return np.ones(len(self.words), np.int64)

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.vocabulary)}

    def __repr__(self) -> str:
        return (
            f"<Corpus of {self.frequencies.sum():,} tokens, {len(self.vocabulary):,} word types "
            f"and {self._num_sentences:,} sentences>"
        )


def checked_sentences(sentences: Iterable[Sequence[str]]) -> list[list[str]]:
    """The sentences as lists, if each is a sequence of non-empty strings."""
    checked = []
    for number, sentence in enumerate(sentences, start=1):
        if isinstance(sentence, str | bytes):
            raise InputError(f"sentence {number} is one string: split it into a list of words")
        words = list(sentence)
        for word in words:
            if not isinstance(word, str) or not word:
                raise InputError(f"sentence {number} holds {word!r}: words are non-empty strings")
        checked.append(words)
    return checked
