"""The guess of UPOS tags, as weights that the tagger starts from.

The network of `runs.guess` tags some of the run's text, and the tagger's own regression learns from
that as it would from answers. So the guess reaches unseen words, uses an encoder if the run has
one, and is saved like any other tagger.
"""

import hashlib
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ppl_pos.annotation.regression import ANY_OTHER_TAG, Prior, Regression
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import OLDER_UPOS
from ppl_pos.errors import InputError
from ppl_pos.runs.class_table import CLASSES
from ppl_pos.runs.guess import network
from ppl_pos.runs.guess.network import FEWEST_CLASSES, FEWEST_TOKENS, MOST_CLASSES, TAGS
from ppl_pos.runs.learned.features import COLUMNS, TokenFeatures, WordClusterings
from ppl_pos.runs.learned.files import (
    contents,
    digest_of_inputs,
    read_header_and_arrays,
    write_arrays,
)
from ppl_pos.runs.run import open_run
from ppl_pos.runs.run_files import read_classes
from ppl_pos.runtime.checks import checked_array

GUESSED = "guess.npz"

_MOST_READ, _MOST_LEARNED = 200_000, 2000  # tokens; learning from more gains nothing
_SHARPNESS = 1.1  # makes up for the regression's shrinkage, so that confidence is calibrated


def guess_of(
    folder: Path,
    corpus: Corpus,
    clusterings: WordClusterings,
    features: TokenFeatures,
    offered: Sequence[str],
    encoding: str | None,
) -> Prior:
    """Return the guess as weights to start from, made anew or taken from the folder.

    features: of the text without any extra text. offered: the tags that the guess may give.
    """
    tags = tuple(sorted({*map(_newer, offered)} & {*TAGS}))
    files = network.WEIGHTS.read_bytes(), *contents(folder, CLASSES).values()
    inputs = hashlib.sha256(b"".join([*files, *(array.tobytes() for array in clusterings)]))
    header = {"text": digest_of_inputs(corpus), "inputs": inputs.hexdigest(), "tags": list(tags)}
    with suppress(OSError, ValueError, RecursionError):  # what is missing or damaged is made anew
        saved, arrays = read_header_and_arrays(folder / GUESSED)
        if saved == header:
            columns = checked_array(arrays, "columns", np.int32, (None,), 0, COLUMNS - 1)
            shape = len(columns), len(tags) + 1
            return Prior(tags, columns, checked_array(arrays, "weights", float, shape, -1e3, 1e3))

    shares = _by_network(corpus, clusterings)[: features.num_tokens]
    named = _by_name(folder, encoding)[: len(shares)]
    shares[named >= 0] = np.eye(len(TAGS))[named[named >= 0]]
    tokens = np.random.default_rng(0).permutation(len(shares))[:_MOST_LEARNED]
    kept = (1 - ANY_OTHER_TAG) * shares[tokens][:, list(map(TAGS.index, tags))]
    regression = Regression(features.rows(tokens), np.column_stack([kept, 1 - kept.sum(axis=1)]))
    weights = regression.weights()
    write_arrays(folder / GUESSED, header, {"columns": regression.columns, "weights": weights})
    return Prior(tags, regression.columns, weights)


def _by_network(corpus: Corpus, clusterings: WordClusterings) -> NDArray[np.float32]:
    """Return [tokens, UPOS tags] probabilities for the opening of the text."""
    fitted, plain = clusterings.chains[0], clusterings.searched[0]
    # The network knows classes that were made without an encoder, and in moderate numbers.
    given = [fitted, plain] if corpus._encoded and corpus._encoded.weight else [fitted]
    given = given if FEWEST_CLASSES <= len(np.unique(fitted)) <= MOST_CLASSES else [plain]
    logs = np.mean([network.guess(*network.opening(corpus, row, _MOST_READ)) for row in given], 0)
    # A short text shows little of how its words behave.
    return softmax(logs * _SHARPNESS * min(len(corpus.words) / FEWEST_TOKENS, 1) ** 0.5, axis=1)


def _by_name(folder: Path, encoding: str | None) -> NDArray[np.int64]:
    """Return [tokens] the UPOS tag that the user has named each one's class by, or -1.

    A dictionary names a class before it has other words, so such a name holds only for its entries.
    """
    try:
        run = open_run(folder, encoding=encoding)
    except InputError as error:
        warnings.warn(f"the guess does without the names of the classes: {error}", stacklevel=2)
        return np.full(read_classes(folder)[2].classes.shape[1], -1)
    names = map(_newer, run.class_names)
    tags = np.array([TAGS.index(name) if name in TAGS else -1 for name in names])[run.classes]
    seen, unseen = run._spec.dictionary, run._spec.unseen_entries
    in_its_class = np.isin(run.classes, [*set().union(*seen.values(), *unseen.values())])
    is_listed = np.isin(run.corpus.words, run.corpus._ids_of([*seen]))
    return np.where(in_its_class & ~is_listed, -1, tags)


def _newer(tag: str) -> str:
    return OLDER_UPOS.get(tag, tag)
