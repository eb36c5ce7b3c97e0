"""The guess of UPOS tags, as weights that the tagger starts from.

The network of `runs.guess` tags some of the run's text, and the tagger's own regression learns from
that as it would from answers. So the guess reaches unseen words, uses an encoder if the run has
one, and is saved like any other tagger.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ppl_pos.annotation.regression import Regression
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import OLDER_UPOS
from ppl_pos.runs.guess import network
from ppl_pos.runs.guess.network import FEWEST_CLASSES, FEWEST_TOKENS, MOST_CLASSES, TAGS
from ppl_pos.runs.learned.columns import COLUMNS, Features
from ppl_pos.runs.learned.files import digest_of_inputs, read_header_and_arrays, write_arrays
from ppl_pos.runs.learned.lexicon import Clusterings
from ppl_pos.runtime.checks import checked_array

GUESSED = "guess.npz"

_MOST_READ, _MOST_LEARNED = 200_000, 2000  # tokens; learning from more gains nothing
_SHARPNESS = 1.1  # makes up for the regression's shrinkage, so that confidence is calibrated


class Guess(NamedTuple):
    columns: NDArray[np.int32]  # of the features that have weights
    weights: NDArray[np.float32]  # [columns, UPOS tags]

    def weights_for(self, tags: Sequence[str]) -> NDArray[np.float32]:
        """Return [columns, tags + 1]. A tag outside UPOS is as likely as X, for "other"."""
        names = [OLDER_UPOS.get(tag, tag) for tag in (*tags, "X")]
        return self.weights[:, [TAGS.index(own if own in TAGS else "X") for own in names]]


def guess_of(folder: Path, corpus: Corpus, clusterings: Clusterings, features: Features) -> Guess:
    """Make the guess, or take it from the folder. features: of the text without any extra text."""
    inputs = b"".join([network.WEIGHTS.read_bytes(), *(own.tobytes() for own in clusterings)])
    header = {"text": digest_of_inputs(corpus), "inputs": hashlib.sha256(inputs).hexdigest()}
    with suppress(OSError, ValueError, RecursionError):  # what is missing or damaged is made anew
        saved, arrays = read_header_and_arrays(folder / GUESSED)
        if saved == header:
            columns = checked_array(arrays, "columns", np.int32, (None,), 0, COLUMNS - 1)
            shape = len(columns), len(TAGS)
            return Guess(columns, checked_array(arrays, "weights", float, shape, -1e3, 1e3))
    guess = _learned(corpus, clusterings, features)
    write_arrays(folder / GUESSED, header, guess._asdict())
    return guess


def _learned(corpus: Corpus, clusterings: Clusterings, features: Features) -> Guess:
    classes = clusterings.chains[0]
    if not FEWEST_CLASSES <= len(np.unique(classes)) <= MOST_CLASSES:
        classes = clusterings.searched[0]
    logs = network.guess(*network.opening(corpus, classes, _MOST_READ))[: features.num_tokens]
    tokens = np.random.default_rng(0).permutation(len(logs))[:_MOST_LEARNED]
    # A short text shows little of how its words behave.
    power = _SHARPNESS * min(len(corpus.words) / FEWEST_TOKENS, 1) ** 0.5
    regression = Regression(features.rows(tokens), softmax(power * logs[tokens], axis=1))
    return Guess(regression.columns, regression.weights())
