"""A run's tagger of classes: the tables that a file can hold, and the rest of its program."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, compress, pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document, Tagged
from ppl_pos.corpus.numbered_text import NumberedText
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables
from ppl_pos.hmm.unseen_words import FREQUENT
from ppl_pos.runs.learned.tagger import GUESSED
from ppl_pos.runs.tagging.classes import ClassTables, PreparedText
from ppl_pos.runs.tagging.file import TaggerContents, as_bytes
from ppl_pos.runtime.arrays import counting
from ppl_pos.runtime.forking import one_at_a_time

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run


class RunTagger:
    """Tags as a tagger file does, and then applies the sites that need the program's code."""

    def __init__(self, run: "Run") -> None:
        self._run, self._casing, self._corpus = run, run._spec.casing, run.corpus
        self._scorer = run._model.scorer(run.corpus)
        self.known = run._model.known_words(run._words_by_class)

    @cached_property
    def tables(self) -> ClassTables:
        """The tables that tag with class numbers, and give no confidence."""
        run, unseen = self._run, self._scorer.unseen
        names = ("",) * run._spec.num_tags
        return ClassTables(
            self.known, unseen, run._class_sizes > 0, run._spec.unseen_entries, names
        )

    def named_tables(self) -> ClassTables:
        """Return the tables with the classes' names, and with what confidence needs."""
        return replace(
            self.tables, names=self._run.class_names, confusion=self._run._uncertainty.confusion
        )

    def tag(self, text: Document | Sequence[Sequence[str]], viterbi: bool) -> list[list[int]]:
        """Return each token's most probable class given its sentence, or the likeliest sequence."""
        sentences = text.sentences if isinstance(text, Document) else text
        tags = self.prepare(text).decode(viterbi).tolist() if any(sentences) else []
        return [
            tags[start:end] for start, end in pairwise(accumulate(map(len, sentences), initial=0))
        ]

    def tagged(self, document: Document, viterbi: bool, seen: Counter | None) -> Tagged:
        """Return the classes, with any learned tags in place of their names."""
        if not document.num_tokens:
            raise InputError("the corpus has no words")
        learned = self._run._annotations.tagger
        has_names = any(self._run.class_names) and not learned
        tables = self.named_tables() if has_names else self.tables
        tagged = tables.tagged(self.prepare(document), viterbi)
        if not learned:
            return tagged
        tags = learned.tag(document, seen=seen)
        return Tagged(tagged.classes, learned.names(tags), tags.confidence.tolist())

    def prepare(self, source: Document | Sequence[Sequence[str]]) -> PreparedText:
        """Return the tables that decode a text, with the scores of any further sites in them."""
        sentences = source.sentences if isinstance(source, Document) else [*filter(None, source)]
        hmm = self.tables.prepare(self._casing.look_up(sentences, self._corpus._ids))
        if not self._scorer.further_sites:
            return hmm
        with one_at_a_time():
            return self._with_program(source, hmm)

    def _with_program(
        self, source: Document | Sequence[Sequence[str]], hmm: PreparedText
    ) -> PreparedText:
        """Bring in the sites that need the program: as weights on emissions, or by sampling."""
        if isinstance(source, Document):
            text = source.as_corpus(self._casing, self._corpus._ids)
        else:
            written = NumberedText.of(source)
            text = Corpus._of(self._casing.fold(written, self._corpus._ids))._with(_written=written)
        by_token = hmm._replace(rows=counting(len(hmm.rows)), word_ids=hmm.word_ids[hmm.rows])
        if (scores := self._scorer.of_tokens(text)) is not None:
            emissions = _weighted(hmm.tables.emissions[hmm.rows], scores)
            hmm = by_token._replace(tables=hmm.tables._replace(emissions=emissions))
        if (shares := self._scorer.resampled(text, hmm)) is None:
            return hmm
        flat = np.full((shares.shape[1] + 1,) * 2, 1 / (shares.shape[1] + 1))
        return by_token._replace(tables=Tables(flat, shares))

    def training_text(self) -> PreparedText:
        corpus = self._corpus
        return PreparedText(
            self.known, corpus.words, corpus.lengths, np.arange(len(corpus.vocabulary))
        )

    def file(self) -> bytes:
        """Return the run's tagger as a file: its learned tags, or else its classes."""
        run, spec = self._run, self._run._spec
        reading = self._corpus.vocabulary, self._casing, spec.letters, spec.by_line
        if learned := run._annotations.tagger:
            notes = () if learned.estimate.answers else (GUESSED,)
            return as_bytes(TaggerContents(*reading, learned.tables, notes))
        frequent = [*compress(self._corpus.vocabulary, self._corpus.frequencies >= FREQUENT)]
        contents = TaggerContents(*reading, self.named_tables(), ())
        return as_bytes(contents, self._scorer.further_sites, frequent)


def _weighted(emissions: sparse.csr_array, scores: NDArray) -> sparse.csr_array:
    """Multiply [tokens, tags] emissions by exp(scores). Where the two conflict, the scores win."""
    with np.errstate(divide="ignore"):
        logs = np.log(emissions.toarray())
    scores = np.where(np.isfinite(scores), scores, -np.inf)
    both = scores + logs
    for fallback in (scores, logs):
        both = np.where(np.isfinite(both).any(axis=1, keepdims=True), both, fallback)
    return sparse.csr_array(np.exp(both - both.max(axis=1, keepdims=True)))
