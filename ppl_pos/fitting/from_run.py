"""A finished run as the start of another fit."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.runs.record import Record
from ppl_pos.runs.tagger import Tagger


class StartFromRun:
    """Tags the new text as `tag` would. Any further classes start empty."""

    def __init__(self, record: Record, folder: Path | None) -> None:
        self.record, self.__name__ = record, "a run" if folder is None else str(folder)

    def __call__(self, corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray:
        tags = Tagger(self.record).prepare(corpus.decode(corpus.words)).decode(viterbi=False)
        if not corpus._has_context:  # a listed word is no whole sentence
            ids = self.record.corpus._ids_of(corpus.vocabulary)
            tags[ids >= 0] = self.record.words_by_class.argmax(axis=1)[ids[ids >= 0]]
        return tags
