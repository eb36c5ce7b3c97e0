"""`Tagger`: a run's tagger on its own, for use in other programs."""

import os
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ppl_pos.corpus.casing import Lookup
from ppl_pos.corpus.corpus import checked_sentences
from ppl_pos.corpus.document import Tagged
from ppl_pos.errors import InputError
from ppl_pos.runs.learned.scores import ScoreTables
from ppl_pos.runs.tagging.file import from_bytes

if TYPE_CHECKING:
    from ppl_pos.corpus.document import Document

_SCORES_AT_ONCE = 2**19
_NLTK_METHODS = (  # the methods that NLTK's TaggerI derives from `tag_sents`
    "accuracy", "confusion", "_confusion_cached", "evaluate_per_tag", "f_measure", "precision",
    "recall",
)  # fmt: skip


class Token(NamedTuple):
    """A token of a string, with its tag. `Tagger.tag_text` gives these.

    Attributes:
        text: The token as the string has it, which is `string[start:end]`.
        start: The index of its first character.
        end: The index after its last character.
        tag: Its learned tag, or the name of its class, or else that class's number as a string.
        confidence: The probability of that tag.
        probabilities: That of each tag, the likeliest first, if they were asked for.

    Examples:
        >>> import ppl_pos
        >>> ppl_pos.Token("dog", 4, 7, "NOUN", 0.98).tag
        'NOUN'
    """

    text: str
    start: int
    end: int
    tag: str
    confidence: float
    probabilities: dict[str, float] | None = None


class Tagger:
    """A tagger that needs neither its run nor its training text. Get one from `load_tagger`.

    It can be pickled, shared by threads, and used after a fork. If NLTK is installed, it also has
    the methods of NLTK's taggers, such as `accuracy` and `confusion`.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> ppl_pos.fit(text, 2, model="brown", progress=False).export("pets.npz", format="tagger")
        >>> ppl_pos.load_tagger("pets.npz").tags
        ('0', '1')
    """

    def __init__(self, content: bytes, name: str = "the tagger") -> None:
        self._content = content
        words, self._casing, self._letters, self._by_line, self._model, self._notes = from_bytes(
            content, name
        )
        self._ids = dict(zip(words, range(len(words)), strict=True))
        if interface := getattr(sys.modules.get("nltk"), "TaggerI", None):
            interface.register(Tagger)

    @property
    def tags(self) -> tuple[str, ...]:
        """The tags that it can give."""
        return self._model.tags if isinstance(self._model, ScoreTables) else self._model.labels

    def tag(self, words: Iterable[str]) -> list[tuple[str, str]]:
        """Return each word of a sentence with its tag.

        Args:
            words: The words of one sentence, which may be unseen ones.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.export("pets.npz", format="tagger")
            >>> ppl_pos.load_tagger("pets.npz").tag(["a", "zebra"])
            [('a', '0'), ('zebra', '1')]
        """
        if isinstance(words, str | bytes | Mapping) or not isinstance(words, Iterable):
            raise InputError("tag takes a list of words. For a string, use tag_text")
        if list in map(type, words := list(words)):
            raise InputError("tag takes the words of one sentence. For several, use tag_sents")
        return self.tag_sents([words])[0]

    def tag_sents(self, sentences: Iterable[Iterable[str]]) -> list[list[tuple[str, str]]]:
        """Return each word of many sentences with its tag. This is much quicker than one by one.

        Args:
            sentences: Lists of words. A sentence's tags never depend on the other sentences.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.export("pets.npz", format="tagger")
            >>> ppl_pos.load_tagger("pets.npz").tag_sents([["a", "cat"], []])
            [[('a', '0'), ('cat', '1')], []]
        """
        checked, labels = checked_sentences(sentences), self._model.labels  # type: ignore[arg-type]
        if isinstance(sentences, Sized) and len(sentences) != len(checked):  # rows of whole texts
            raise InputError(
                f"tag_sents takes sentences, and these {len(sentences):,} items hold "
                f"{len(checked):,}. For strings, use tag_text"
            )
        best = (self._model.best(part).tolist() for part in self._parts(checked))
        tags = iter([labels[number] for numbers in best for number in numbers])
        return [list(zip(words, tags, strict=False)) for words in checked]

    def tag_text(self, text: str, *, probabilities: bool = False) -> list[list[Token]]:
        """Split a string into sentences of tokens, as the run's text was split, and tag them.

        Args:
            text: Raw text. An empty one gives an empty list.
            probabilities: Whether each token also gets the probability of every tag.

        Examples:
            >>> import ppl_pos
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
            >>> run.export("pets.npz", format="tagger")
            >>> ppl_pos.load_tagger("pets.npz").tag_text("A  cat")[0][1]
            Token(text='cat', start=3, end=6, tag='1', confidence=1.0, probabilities=None)
        """
        if not isinstance(text, str):
            raise InputError(
                f"tag_text takes a string, and not {type(text).__name__}. For words, use tag"
            )
        sentences = self._tokenized(text)
        found = self._with_confidence([[t.form for t in s] for s in sentences], probabilities)
        return [
            [Token(t.form, t.start, t.start + len(t.form), *next(found)) for t in tokens]
            for tokens in sentences
        ]

    def _tokenized(self, text: str) -> list:
        from ppl_pos.corpus import tokenizer  # slow to import, and words need none

        with self._tokenizing():
            return (tokenizer.lines_of if self._by_line else tokenizer.sentences_of)(text)

    def _tokenizing(self) -> Any:
        """Return the context in which text is tokenized as that of the run was."""
        from ppl_pos.corpus.tokenizer import tokenizing

        return tokenizing(self._letters, self._ids)

    def _with_confidence(
        self, sentences: Sequence[Sequence[str]], probabilities: bool = False
    ) -> Iterator[tuple[str, float, dict[str, float] | None]]:
        labels, tags = self._model.labels, self.tags
        for part in self._parts(sentences):
            best, shares = self._model.probabilities(part)
            confidence = shares[np.arange(len(best)), best].tolist()
            others: list[dict[str, float] | None] = [None] * len(best)
            if probabilities:
                pairs = (zip(tags, row, strict=False) for row in shares.tolist())
                others = [dict(sorted(each, key=lambda pair: -pair[1])) for each in pairs]
            yield from zip(map(labels.__getitem__, best.tolist()), confidence, others, strict=True)

    def _tagged(self, document: "Document", viterbi: bool, seen: Counter | None = None) -> Tagged:
        """Tag a text as `Run._tagged` does, though no sentence has answers here."""
        if not isinstance(model := self._model, ScoreTables):
            text = self._casing.look_up(document.sentences, self._ids)
            return model.tagged(model.prepare(text), viterbi)
        found = list(self._with_confidence(document.sentences))
        return Tagged(None, [each[0] for each in found], [each[1] for each in found])

    def _parts(self, sentences: Sequence[Sequence[str]]) -> Iterator[Lookup]:
        """Look up the words in batches of sentences, so that the scores stay small."""
        tokens = _SCORES_AT_ONCE // len(self._model.labels)
        return self._casing.look_up_in_parts(sentences, self._ids, tokens)

    def __getattr__(self, name: str) -> Any:
        """Borrow NLTK's methods when they are used, since it takes a second to import."""
        if name in _NLTK_METHODS:
            try:
                from nltk.tag.api import TaggerI
            except ImportError:
                raise AttributeError(f"a tagger's {name} is NLTK's: pip install nltk") from None
            return getattr(TaggerI, name).__get__(self)
        raise AttributeError(f"'Tagger' object has no attribute {name!r}")

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Tagger, (self._content,)

    def __repr__(self) -> str:
        kind = "learned tags" if isinstance(self._model, ScoreTables) else "classes"
        return f"<Tagger with {len(self.tags):,} {kind} and {len(self._ids):,} known words>"


def load_tagger(path: str | os.PathLike[str]) -> Tagger:
    """Open a file that `ppl-pos export --format tagger` has written. Nothing in it is executed.

    Args:
        path: The file.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> ppl_pos.fit(text, 2, model="brown", progress=False).export("pets.npz", format="tagger")
        >>> ppl_pos.load_tagger("pets.npz")
        <Tagger with 2 classes and 4 known words>
    """
    try:
        content = Path(path).read_bytes()
    except IsADirectoryError:
        raise InputError(
            f"{path} is a folder. To get a run's tagger as a file, use ppl-pos export {path} "
            "--format tagger --out FILE"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    tagger = Tagger(content, str(path))
    for note in tagger._notes:
        warnings.warn(note, stacklevel=2)
    return tagger
