"""The loop of `ppl-pos annotate`, for Python."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ppl_pos.annotation.loop import Loop
from ppl_pos.corpus.reading import PathLike, Source
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.fitting.supervision import DictionarySource
from ppl_pos.runs.learned.tagger import Estimate


class Question(NamedTuple):
    """A token whose tag the annotator wants to know.

    Attributes:
        sentence: The number of its sentence in the run's text, from 1.
        token: Its number in that sentence, from 1.
        word: The word as the text spells it.
        context: The words around it, with the word itself in double brackets.
        suggestion: The tagger's own guess, or "" before the first answer with tags of your own.

    Examples:
        >>> from ppl_pos.annotation import Question
        >>> Question(2, 2, "cat", "the [[cat]]", "NOUN").word
        'cat'
    """

    sentence: int
    token: int
    word: str
    context: str
    suggestion: str


class Annotator:
    """Asks about the tokens of a saved run, and learns a tagger from the answers.

    Questions and answers are kept in the run's labels.tsv, and the tagger in its tagger.npz.

    Args:
        folder: A folder written by `fit` or `Run.save`.
        tags: Your own tags, or a mapping from each to its meaning. They are kept for later. By
            default the tags are UPOS.
        dictionary: A file, or a mapping from words and stems to their tags, to learn from as well.
            It is kept for later, in place of any earlier one.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        progress: Whether to announce slow steps on standard error.

    Examples:
        >>> import ppl_pos
        >>> from ppl_pos.annotation import Annotator
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> _ = ppl_pos.fit(text, 2, model="brown", out="pets", progress=False)
        >>> annotator = Annotator("pets", progress=False)
        >>> for question in annotator.ask(4):
        ...     tag = "DET" if question.token == 1 else "NOUN"
        ...     annotator.answer(question.sentence, question.token, tag)
        >>> _ = annotator.learn()
        >>> ppl_pos.load("pets").label([["a", "cat"]])
        [['DET', 'NOUN']]
    """

    def __init__(
        self,
        folder: PathLike,
        *,
        tags: Iterable[str] | None = None,
        dictionary: DictionarySource | None = None,
        encoding: str | None = None,
        progress: bool = True,
    ) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError("answers are kept in a run's folder: save the run, and give its path")
        self._loop = Loop(Path(folder), encoding, progress)
        if tags is not None:
            self._loop.declare(tags)
        if dictionary is not None:
            self._loop.add_dictionary(dictionary)

    def ask(self, count: int) -> list[Question]:
        """Learn from the answers so far, and add new questions to labels.tsv.

        Args:
            count: The number of questions. There are fewer if the text has no more tokens.

        Examples:
            >>> import ppl_pos
            >>> from ppl_pos.annotation import Annotator
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> _ = ppl_pos.fit(text, 2, model="brown", out="pets", progress=False)
            >>> annotator = Annotator("pets", progress=False)
            >>> len(annotator.ask(4)), len(annotator.ask(4))
            (4, 2)
        """
        loop, count = self._loop, checked_integer("the number of questions", count, 0)
        loop.learn()
        loop.append(questions := loop.choose(count))
        text = loop.text
        return [
            Question(
                *text.place(token), text.word(token), text.context(token), loop.suggestion(token)
            )
            for token in questions
        ]

    def answer(self, sentence: int, token: int, tag: str) -> None:
        """Give a token its tag in labels.tsv, whether or not it was asked about.

        Args:
            sentence: The number of its sentence, from 1.
            token: Its number in that sentence, from 1.
            tag: The answer. "?" skips the question for good, and "" takes an answer back.

        Examples:
            >>> import ppl_pos
            >>> from ppl_pos.annotation import Annotator
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> _ = ppl_pos.fit(text, 2, model="brown", out="pets", progress=False)
            >>> annotator = Annotator("pets", progress=False)
            >>> annotator.answer(2, 2, "NOUN")
            >>> annotator.learn().answers
            1
        """
        place = checked_integer("sentence", sentence, 1), checked_integer("token", token, 1)
        if (index := self._loop.text.token_at(*place)) is None:
            raise InputError(f"the text has no token {token} in sentence {sentence}")
        self._loop.record(index, tag)

    def add(self, text: Source, *, format: str | None = None) -> int:
        """Take each tag in a partly tagged text as an answer, and return how many there are.

        Args:
            text: A text with tags, given as to `fit`, or a file with the columns of labels.tsv.
            format: The format of files, as in `ppl_pos.fit`. By default it is detected.

        Examples:
            >>> from io import StringIO
            >>> import ppl_pos
            >>> from ppl_pos.annotation import Annotator
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> _ = ppl_pos.fit(text, 2, model="brown", out="pets", progress=False)
            >>> annotator = Annotator("pets", progress=False)
            >>> annotator.add(StringIO("the/DET cat/NOUN"), format="slash")
            2
        """
        return self._loop.add(text, format)

    def learn(self) -> Estimate | None:
        """Learn a tagger from the answers so far, and save it in the run.

        Punctuation and numbers get the tag "_", with a warning, if nothing has taught their tags.

        Returns:
            An estimate of its accuracy, or None with no answers, no dictionary and no `guess`.

        Examples:
            >>> import ppl_pos
            >>> from ppl_pos.annotation import Annotator
            >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
            >>> _ = ppl_pos.fit(text, 2, model="brown", out="pets", progress=False)
            >>> annotator = Annotator("pets", progress=False)
            >>> print(annotator.learn())
            None
        """
        self._loop.learn()
        if remark := self._loop.remark():
            warnings.warn(remark, stacklevel=2)
        return self._loop.tagger.estimate if self._loop.tagger else None

    def guess(self) -> Estimate:
        """Give the run a tagger of UPOS tags that needs no answers. Any answers overrule it.

        Returns:
            An estimate of its accuracy, which without answers is only the guess's own confidence.

        Examples:
            >>> import ppl_pos
            >>> from ppl_pos.annotation import Annotator
            >>> _ = ppl_pos.fit("demo", model="brown", out="demo", progress=False)  # doctest: +SKIP
            >>> Annotator("demo", progress=False).guess().answers  # doctest: +SKIP
            0
        """
        self._loop.learn(guess=True)
        assert self._loop.tagger
        return self._loop.tagger.estimate
