"""A finished run as the start of another fit."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.runs.run import Run
from ppl_pos.runs.spec import UserCode


class StartFromRun:
    """An initializer that tags the text with a finished run. Any further classes start empty."""

    def __init__(self, run: Run, folder: Path | None) -> None:
        self.run, self.__name__ = run, "a run" if folder is None else str(folder)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only what tags, without the draws, the gold tags or the user's kernel."""
        run, spec = self.run, replace(self.run._spec, code=UserCode())
        return vars(self) | {"run": Run(spec, run.corpus, run._chains, run._model, run.verdict)}

    def __call__(self, corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray:
        tags = self.run._tagger.prepare(corpus.decode(corpus.words)).decode(viterbi=False)
        if not corpus._has_context:  # a listed word is no whole sentence
            ids = self.run.corpus._ids_of(corpus.vocabulary)
            tags[ids >= 0] = self.run._words_by_class.argmax(axis=1)[ids[ids >= 0]]
        return tags
