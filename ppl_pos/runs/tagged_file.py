"""tagged.conllu: the training text as it was read, with each token's class."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document, as_conllu
from ppl_pos.corpus.formats.conllu import with_classes
from ppl_pos.corpus.reading import read
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import regular_file
from ppl_pos.runtime.arrays import first_of_each

TAGGED = "tagged.conllu"


def write_tagged(folder: Path, document: Document, classes: NDArray) -> None:
    with (folder / TAGGED).open("w", encoding="utf-8", newline="\n") as file:
        if document.annotated is None:
            miscs = [f"Class={number}" for number in range(classes.max() + 1)]
            file.writelines(as_conllu(document.text, miscs, classes))
        else:
            file.writelines(with_classes(document, classes.tolist()))


def read_tagged(folder: Path, corpus: Corpus) -> Document:
    """Read tagged.conllu, and refuse it if it is not the text of this corpus."""
    document = read(regular_file(folder / TAGGED), format="conllu")
    if not _is_text_of(corpus, document):
        raise InputError(f"the run in {folder} is damaged: {TAGGED} is not the text of its fit")
    return document


def _is_text_of(corpus: Corpus, document: Document) -> bool:
    """Compare the sentences' lengths, and one token of each word but for capitals and spaces."""
    (forms, ids, lengths), form = document.text, Casing("lower").form
    if not np.array_equal(lengths, corpus.lengths):
        return False
    written = (forms[number] for number in ids[first_of_each(corpus.words)].tolist())
    return all(
        word == token or form(word).split() == form(token).split()
        for word, token in zip(corpus.vocabulary, written, strict=True)
    )
