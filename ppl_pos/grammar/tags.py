"""Where a parser's tags come from: a column of the text, or the classes of a run."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Sequence
from io import StringIO
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.document import NO_VALUE, UPOS, Document
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.grammar.sentences import Sentence, check_tagged, sentences_of
from ppl_pos.runs.run import Run, load

_NEARLY_ALL = 0.95  # early treebanks have stray tags
_GAPS = (
    "UPOS is missing from {:,} of {:,} tokens, so the parser reads XPOS, which by default has no "
    "universal prior. --column upos names the first line without one"
)


def column_of(document: Document, asked: str | None) -> str:
    """Choose the column of tags: UPOS if it has those of Universal Dependencies, or else XPOS.

    Those tags come with the trees that the prior expects. The older universal tags need not.
    """
    columns = document.gold_columns(asked)
    upos = Counter(document.gold["upos"] if "upos" in columns else [NO_VALUE])
    share = sum(upos[tag] for tag in (*UPOS, "CONJ")) / upos.total()
    if share > _NEARLY_ALL and NO_VALUE not in upos:
        return "upos"
    if columns[-1] != "upos" and share > _NEARLY_ALL * (1 - upos[NO_VALUE] / upos.total()) > 0:
        warnings.warn(_GAPS.format(upos[NO_VALUE], upos.total()), stacklevel=3)
    return columns[-1]


def as_run(classes: Run | PathLike | None) -> Run | None:
    return classes if classes is None or isinstance(classes, Run) else load(classes)


def read_for(run: Run | None, text: Source, encoding: str | None, format: str | None) -> Document:
    """Read a text. Raw text is tokenized as that of the run was, if there is one."""
    return run._read(text, encoding, format) if run else read(text, encoding, format)


def with_learned_upos(document: Document, run: Run | None) -> tuple[Document, Run | None]:
    """Put the tags of a run's tagger in the text, in place of the run, if those are UPOS."""
    tagger = run and run._annotations.tagger
    if not (run and tagger and 2 * len(UPOS.intersection(tagger.tags)) > len(tagger.tags)):
        return document, run
    tagged = run.tag_conllu(document, replace_upos=True)  # type: ignore[arg-type]
    return read(StringIO(tagged), format="conllu"), None


def digest_of(run: Run) -> str:
    """Identify a run's classes and their names, so that a parser can refuse any others."""
    content = run.classes.astype("<i4").tobytes() + ascii(run.class_names).encode()
    return f"classes {hashlib.sha256(content).hexdigest()[:12]}"


def tagged_sentences(
    document: Document, run: Run | None, column: str
) -> tuple[list[Sentence], list[int] | None]:
    """Return the tagged sentences, and each token's class if the tags are from a run."""
    if run is None:
        if column not in document.gold:
            raise InputError(f"this parser reads {column} tags, and the text has none")
        sentences = sentences_of(document, document.gold[column])
        check_tagged(document, sentences, column)
        return sentences, None
    numbers = list(chain.from_iterable(run.tag(document.sentences)))
    names = [f"{name}/{number}".removeprefix("/") for number, name in enumerate(run.class_names)]
    return sentences_of(document, map(names.__getitem__, numbers)), numbers


def encode(sentences: Sequence[Sentence]) -> tuple[list[str], NDArray, NDArray]:
    """Return the tags that occur, [words] ids into them, and the lengths that are not 0."""
    tags = [tag for sentence in sentences for tag in sentence.tags]
    ids = {tag: index for index, tag in enumerate(sorted(set(tags)))}
    lengths = np.array([len(sentence.tags) for sentence in sentences if sentence.tags], np.int64)
    return list(ids), np.array(list(map(ids.__getitem__, tags)), np.int32), lengths
