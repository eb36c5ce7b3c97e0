"""Sentences as arrays of word ids: all that a model ever sees."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_pos.corpus.covariates import (
    NO_VALUE,
    Reader,
    by_token,
    missing_covariate,
    positions,
    with_defaults,
)
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.corpus.word_functions import composed, is_pure
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.runtime.arrays import blocks_of, count_each, first_of_each, gather, read_only

if TYPE_CHECKING:
    from scipy import sparse

    from ppl_pos.corpus.encoder.encoded import Encoded
    from ppl_pos.corpus.objects import Text
    from ppl_pos.corpus.vectors import Pretrained, Vectors

EDGE = "<edge>"
"""What `shift` gives beyond the ends of a sentence."""

_BIGRAMS_AT_ONCE = 2**22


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
    # Words outside the vocabulary that a program has generated, with their ids.
    _new_words: dict[str, int] = field(default_factory=dict, init=False)
    _covariates: dict[str, "Corpus"] = field(default_factory=dict, init=False)  # those in use
    _read_covariate: Reader | None = field(default=None, init=False)
    # The covariate that it was made from, or the function of each word that gives it, if either.
    _covariate_name: str | None = field(default=None, init=False)
    _function: Callable[[str], object] | None = field(default=str, init=False)
    _closing: Callable[[], list[str]] | None = field(default=None, init=False)  # see `shift`
    _num_fitted: int | None = field(default=None, init=False)  # tokens; see `_followed_by`
    _num_extra: int = field(default=0, init=False)  # the last sentences, which are not to be tagged
    _encoded: "Encoded | None" = field(default=None, init=False)
    _written: NumberedText | None = field(default=None, init=False)  # before capitals were folded
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)  # a program runs many times
    _maps: dict[Callable, "Corpus"] = field(default_factory=dict, init=False)  # by pure functions
    _unit: ClassVar[str] = "tokens"  # what each of `words` is
    _has_context: ClassVar[bool] = True  # whether `words` stand in real sentences

    @classmethod
    def from_sentences(
        cls, sentences: "Iterable[Any] | Text", *, covariates: Mapping[str, Sequence] | None = None
    ) -> "Corpus":
        """Build a corpus, taking each word exactly as given.

        Args:
            sentences: Lists of words, or any other text that is no file, as `ppl_pos.read` takes
                it. Empty sentences and gold tags are left out.
            covariates: For each name that `covariate` is to know, an entry for each sentence:
                either one value, or a list with a value for each of its words.

        Examples:
            >>> from ppl_pos import Corpus
            >>> Corpus.from_sentences([["a", "dog"], ["the", "dog"]]).vocabulary
            ('dog', 'a', 'the')
        """
        sentences = checked_sentences(sentences)
        corpus = cls._of(NumberedText.of(sentences))
        for name, entries in (covariates or {}).items():
            corpus._keep_covariate(name, by_token(name, entries, sentences))
        return corpus

    @classmethod
    def _of(cls, text: NumberedText) -> "Corpus":
        if not len(text.ids):
            raise InputError("the corpus has no words")
        vocabulary, words, lengths = text.by_frequency()
        return cls(tuple(vocabulary), words, lengths)

    @cached_property
    def frequencies(self) -> NDArray[np.int64]:
        """How often each word of the vocabulary occurs."""
        return count_each(self.words, len(self.vocabulary))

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
        if is_pure(function) and function in self._maps:
            return self._maps[function]
        values, earlier = [str(function(word)) for word in self.vocabulary], self._function
        mapped, both = self._derived(values, self.words), earlier and composed(earlier, function)
        if closing := self._closing:
            mapped._with(_closing=lambda: [str(function(word)) for word in closing()])
        if is_pure(function):
            self._maps[function] = mapped
        return mapped._with(_function=both, _covariate_name=self._covariate_name)

    @cached_property
    def types(self) -> "Corpus":
        """The vocabulary as a corpus that has each word once, for what is observed once a word."""
        each = np.arange(len(self.vocabulary), dtype=np.int32)
        fitted = self._num_fitted and len(self._fitted_vocabulary)
        types = Corpus(self.vocabulary, each, np.ones_like(each))
        return types._with(_function=self._function, _num_fitted=fitted)

    def shift(self, offset: int) -> "Corpus":
        """Return a corpus in which each word is replaced by a neighbour in its sentence.

        Args:
            offset: -1 for the word before, 1 for the word after, and so on. Beyond the ends of
                the sentence, the neighbour is "<edge>".

        Examples:
            >>> from ppl_pos import Corpus
            >>> left = Corpus.from_sentences([["the", "dog"], ["a", "cat"]]).shift(-1)
            >>> left.decode(left.words)
            [['<edge>', 'the'], ['<edge>', 'a']]
        """
        place = positions(self.lengths) + checked_integer("offset", offset, -(2**31))
        within = (place >= 0) & (place < np.repeat(self.lengths, self.lengths))
        neighbours = np.where(within, np.roll(self.words, -offset), len(self.vocabulary))

        def closing() -> list[str]:
            """List the neighbour of the boundary after each sentence, for transitions."""
            words = self.words[np.maximum(np.cumsum(self.lengths) + offset, 0)].tolist()
            pairs = zip(words, self.lengths >= -offset, strict=True)
            return [self.vocabulary[word] if is_within else EDGE for word, is_within in pairs]

        shifted = self._derived([*self.vocabulary, EDGE], neighbours)
        return shifted._with(_closing=closing if offset < 0 else None)

    def covariate(self, name: str) -> "Corpus":
        """Return a corpus in which each word is replaced by something that is known of its token.

        Values are strings, and "_" where a token has none. Gold tags are not among the covariates.

        Args:
            name: "position" in the sentence, from 1; "document", which is the file or its
                `# newdoc`; "lemma", which is the word in lower case if the text gives none; the key
                of a comment or of a MISC entry in CoNLL-U; or a name given to `from_sentences`.

        Examples:
            >>> from ppl_pos import Corpus
            >>> text, genres = [["Dear", "Sir"], ["Goal", "!"]], ["letter", "sport"]
            >>> corpus = Corpus.from_sentences(text, covariates={"genre": genres})
            >>> corpus.covariate("genre").words.tolist(), corpus.covariate("position").vocabulary
            ([0, 0, 1, 1], ('1', '2'))
        """
        if name not in self._covariates:
            if (values := self._covariate_values(name)) is None:
                raise missing_covariate(name)
            self._keep_covariate(name, values)
        return self._covariates[name]

    def vectors(
        self, source: "int | Vectors | Pretrained" = 50, *, encoding: str | None = None
    ) -> NDArray[np.float32]:
        """Return a vector for each word of the vocabulary, as the rows of an array.

        Args:
            source: A number of dimensions, for vectors that are made from the words' neighbours in
                this corpus by a singular value decomposition. Or a file in the text format of
                word2vec, GloVe or fastText; a word that it lacks gets zeros. Or a mapping from
                words to vectors, or what `ppl_pos.fit` passes to a program's parameter `vectors`.
            encoding: The encoding of a file that is not UTF-8 or UTF-16, such as "cp1252".

        Examples:
            >>> from ppl_pos import Corpus
            >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
            >>> the, dog, cat = corpus.vectors(2)
            >>> print((dog == cat).all(), (dog == the).all())
            True False
        """
        from ppl_pos.corpus.vectors import (
            Pretrained,  # these need SciPy
            read_vectors,
            vectors_by_svd,
        )

        if isinstance(source, Mapping):
            source = Pretrained(source, self.vocabulary)
        if isinstance(source, Pretrained):
            return source.of_words(self.vocabulary)
        if (key := ("vectors", source, encoding)) not in self._cache:
            if isinstance(source, str | PathLike):
                vectors = read_vectors(source, self.vocabulary, encoding)
            else:
                dimensions = checked_integer("the number of dimensions", source, 1)
                vectors = vectors_by_svd(self.words, self.lengths, dimensions, self._num_fitted)
            self._cache[key] = vectors
        return self._cache[key].copy()

    def encoded(self, encoder: str | PathLike[str], *, device: str | None = None) -> "Corpus":
        """Return the corpus with `token_vectors` and `word_vectors` from a pretrained encoder.

        `ppl_pos.fit` does this when it is given `encoder`. It needs the extra of that name.

        Args:
            encoder: The name of a model on the Hugging Face hub, or a folder that holds one.
            device: The torch device that runs it, such as "cuda". By default the CPU.

        Examples:
            >>> from ppl_pos import Corpus
            >>> corpus = Corpus.from_sentences([["the", "dog"], ["the", "cat"]])
            >>> corpus.encoded("FacebookAI/xlm-roberta-base").token_vectors.shape  # doctest: +SKIP
            (4, 128)
        """
        return self._with_encoder(encoder, device, progress=False)

    @property
    def encoder(self) -> str | None:
        """The name or folder of the encoder that has given the corpus vectors, if one has."""
        return self._encoded.name if self._encoded else None

    @cached_property
    def token_vectors(self) -> NDArray[np.float32]:
        """The encoder's vector for each token, as a row of length 1. The main axes come first."""
        return read_only(self._require_encoder().vectors.astype(np.float32))

    @cached_property
    def word_vectors(self) -> NDArray[np.float32]:
        """For each word of the vocabulary, the mean of its `token_vectors`, scaled to length 1."""
        return read_only(self._require_encoder().of_words(self.words, self._num_fitted))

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

    def _with_encoder(self, name: Any, device: str | None, progress: bool) -> "Corpus":
        from ppl_pos.corpus.encoder.encoded import encode  # which needs SciPy

        self._require_text("an encoder needs the text, and n-grams are not enough")
        kept = {name: getattr(self, name) for name in ("_read_covariate", "_num_extra", "_written")}
        copy = replace(self)._with(_covariates=dict(self._covariates), **kept)
        return copy._with(_encoded=encode(self._as_written(), name, device, progress))

    def _require_encoder(self) -> "Encoded":
        if self._encoded is None:
            raise InputError(
                "this corpus has no vectors from an encoder: fit with --encoder, or call "
                "corpus.encoded(NAME). Only the corpus of the words themselves has them"
            )
        return self._encoded

    def _as_written(self) -> NumberedText:
        return self._written or NumberedText(list(self.vocabulary), self.words, self.lengths)

    def _vector_clusters(self, units: "Corpus", count: int, seed: int) -> "Corpus":
        """Return `units.types`, each replaced by the cluster of its first token's word vector."""
        # By tokens the frequent words would each have a cluster, and by types they would have none.
        weights = np.sqrt(count_each(self.words[: self._num_fitted]))
        found = self._require_encoder().clusters(self.word_vectors, weights, count, seed)
        names = list(map(str, range(found.max() + 1)))
        return units.types._derived(names, found[self.words[first_of_each(units.words)]])

    def _id_of(self, word: str) -> int:
        """Return the id of a generated word. A new word gets the next, and `decode` knows it."""
        if word in self._ids:
            return self._ids[word]
        return self._new_words.setdefault(word, len(self.vocabulary) + len(self._new_words))

    def _ids_of(self, words: Sequence[str]) -> NDArray[np.int64]:
        """Return the id of each word, or -1 for one that the vocabulary lacks."""
        return np.array([self._ids.get(word, -1) for word in words], np.int64)

    def _has_words_of(self, other: "Corpus") -> bool:
        return self.vocabulary == other.vocabulary and np.array_equal(self.words, other.words)

    def _sentences(self, chosen: NDArray[np.bool_]) -> "Corpus":
        """Return the corpus of the [sentences] chosen, with a vocabulary of its own."""
        tokens = np.repeat(chosen, self.lengths)
        part = Corpus._of(
            NumberedText(list(self.vocabulary), self.words[tokens], self.lengths[chosen])
        )
        for name, values in self._covariates.items():
            part._keep_covariate(name, values._tokens()[tokens].tolist())
        if encoded := self._encoded:
            part._with(_encoded=encoded.with_vectors(encoded.vectors[tokens]))
        return part

    @property
    def _without_extra(self) -> "Corpus":
        """The corpus without its extra text. Its tokens come first, but have other ids."""
        count = len(self.lengths)
        return (
            self._sentences(np.arange(count) < count - self._num_extra) if self._num_extra else self
        )

    def _followed_by(self, text: "Corpus") -> "Corpus":
        """Return this corpus and then a new text, for a fitted program to score that text.

        The words keep their ids, and so do the values of whatever is derived from the result.
        """
        vocabulary = tuple(dict.fromkeys([*self.vocabulary, *text.vocabulary]))
        ids = {word: index for index, word in enumerate(vocabulary)}
        new_ids = np.array([ids[word] for word in text.vocabulary], np.int32)
        words = np.concatenate([self.words, new_ids[text.words]])

        def read(name: str) -> list[str]:
            new = text._covariate_values(name) or [NO_VALUE] * len(text.words)
            return [*self.covariate(name)._tokens(), *new]

        both = Corpus(vocabulary, words, np.concatenate([self.lengths, text.lengths]))
        if encoded := self._encoded:
            added = encoded.of_text(text._as_written(), text._encoded)
            both._with(_encoded=encoded.with_vectors(np.concatenate([encoded.vectors, added])))
        return both._with(_num_fitted=len(self.words), _read_covariate=read)

    @cached_property
    def _fitted_vocabulary(self) -> tuple[str, ...]:
        """The vocabulary from before `_followed_by`, over which a uniform base stays."""
        if self._num_fitted is None:
            return self.vocabulary
        return self.vocabulary[: int(self.words[: self._num_fitted].max()) + 1]

    def _derived(self, values: Sequence[str], index: NDArray) -> "Corpus":
        """Return the corpus whose token i is values[index[i]], the most frequent value first."""
        fitted, counts = count_each(index[: self._num_fitted], len(values)), Counter[str]()
        for value, tokens in zip(values, fitted.tolist(), strict=True):
            if tokens:
                counts[value] += tokens
        later = index[len(index[: self._num_fitted]) :].tolist()
        ordered = [*(value for value, _ in counts.most_common()), *(values[i] for i in later)]
        ids = {value: number for number, value in enumerate(dict.fromkeys(ordered))}
        words = gather(np.array([ids.get(value, -1) for value in values], np.int32), index)
        derived = Corpus(tuple(ids), words, self.lengths)
        return derived._with(_function=None, _num_fitted=self._num_fitted)

    def _covariate_values(self, name: str) -> list[str] | None:
        """Return a covariate's value at each token, or None if the text does not have it."""
        if name in self._covariates:
            return self._covariates[name]._tokens().tolist()
        read = self._read_covariate(name) if self._read_covariate else None
        return with_defaults(name, read, self._tokens(), self.lengths)

    def _keep_covariate(self, name: str, values: Sequence[str]) -> None:
        ids = {value: index for index, value in enumerate(dict.fromkeys(values))}
        index = np.fromiter(map(ids.__getitem__, values), np.int32)
        self._covariates[name] = self._derived(list(ids), index)._with(_covariate_name=name)

    def _tokens(self) -> NDArray[np.object_]:
        return np.array(self.vocabulary, object)[self.words]

    def _with(self, **private: Any) -> "Corpus":
        """Set fields that the constructor does not take, on a corpus that was just made."""
        vars(self).update(private)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Pickle it without functions: a reader of covariates holds the gold tags too."""
        function = str if self._function is str else None
        dropped: dict = {
            "_read_covariate": None,
            "_function": function,
            "_maps": {},
            "_written": None,
        }
        return vars(self) | dropped | {"_closing": self._closing and self._closing().copy}

    def _stream(self) -> NDArray[np.int32]:
        """Return the word ids with a boundary, id V, before, between and after the sentences."""
        return np.insert(self.words, np.append(0, np.cumsum(self.lengths)), len(self.vocabulary))

    def _bigrams(self) -> "sparse.csr_array":
        """Count in a [V + 1, V + 1] matrix how often the column's word follows the row's."""
        stream, shape = self._stream(), (len(self.vocabulary) + 1,) * 2
        from scipy import sparse  # slow to import, and --help needs this module for the formats

        counts = sparse.csr_array(shape, dtype=np.int64)
        for block in blocks_of(len(stream) - 1, _BIGRAMS_AT_ONCE):
            pairs = stream[block], stream[1:][block]
            counts += sparse.csr_array((np.ones(len(pairs[0]), np.int64), pairs), shape)
        return counts

    def _require_text(self, fault: str) -> None:
        """Raise `fault` if this is only n-gram counts. A real text passes."""

    def _arrays(self) -> dict[str, NDArray]:
        """Return the arrays that a run saves of the corpus, besides its vocabulary."""
        return {"words": self.words, "lengths": self.lengths}

    def _training_data(self) -> list[NDArray]:
        return [self.words, self.lengths]

    @property
    def _num_ngrams(self) -> int:
        """The most n-grams that an estimator holds for this corpus."""
        return len(self.words)

    @property
    def _num_sentences(self) -> int:
        return len(self.lengths)

    @property
    def _weights(self) -> NDArray[np.int64]:
        """How many tokens each of the [tokens] stands for, which is 1 in a real text."""
        return np.broadcast_to(np.int64(1), len(self.words))

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.vocabulary)}

    def __repr__(self) -> str:
        return (
            f"<Corpus of {self.frequencies.sum():,} tokens, {len(self.vocabulary):,} word types "
            f"and {self._num_sentences:,} sentences>"
        )


def checked_sentences(sentences: Any) -> list[list[str]]:
    """Return the words of any text that is no file. Empty sentences keep their places."""
    if isinstance(sentences, Corpus):
        return sentences.decode(sentences.words)
    if type(sentences) is list and all(
        type(words) is list and all(type(word) is str and word for word in words)
        for words in sentences
    ):
        return [words.copy() for words in sentences]
    from ppl_pos.corpus.objects import as_text  # the readers build on this module

    return as_text(sentences).sentences
