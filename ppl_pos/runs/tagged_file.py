"""tagged.conllu: the training text as it was read, with each token's class."""

from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.formats.conllu import with_classes
from ppl_pos.corpus.reading import read
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import regular_file

_TAGGED = "tagged.conllu"


def write_tagged(folder: Path, document: Document, classes: NDArray) -> None:
    with (folder / _TAGGED).open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(with_classes(document, classes.tolist()))


def read_tagged(folder: Path, corpus: Corpus) -> Document:
    document = read(regular_file(folder / _TAGGED), format="conllu")
    if not _is_text_of(corpus, document):
        raise InputError(f"the run in {folder} is damaged: {_TAGGED} is not the text of its fit")
    return document


def _is_text_of(corpus: Corpus, document: Document) -> bool:
    """By its sentences' lengths, and by one token of each word, apart from capitals and spaces."""
    if list(map(len, document.sentences)) != corpus.lengths.tolist():
        return False
    tokens, form = list(chain.from_iterable(document.sentences)), Casing("lower").form
    places = np.empty(len(corpus.vocabulary), np.int64)
    places[corpus.words] = np.arange(len(tokens))
    return all(
        word == tokens[place] or form(word).split() == form(tokens[place]).split()
        for word, place in zip(corpus.vocabulary, places.tolist(), strict=True)
    )
