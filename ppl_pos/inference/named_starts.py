"""Initializers by name: two simple ones, and the classes of any model that is not sampled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.estimators.catalogue import INITIALIZERS, METHODS, PROGRAM_ITERATIONS
from ppl_pos.estimators.task import Task
from ppl_pos.hmm.paths import decode
from ppl_pos.inference.constraints import AllowedTags, Dictionary
from ppl_pos.inference.initializers import InitStrategy, init_at_random, init_by_frequency
from ppl_pos.inference.program_estimator import ProgramEstimator
from ppl_pos.models import feature_hmm

_SIMPLE = {"frequency": init_by_frequency, "random": init_at_random}


def named_start(name: str, dictionary: Dictionary | None = None, **options: Any) -> InitStrategy:
    """options: for the estimator of that name."""
    if name not in INITIALIZERS:
        raise InputError(f"unknown initializer '{name}': choose from {', '.join(INITIALIZERS)}")
    if name in _SIMPLE:
        return _SIMPLE[name]
    if name in METHODS:
        estimator, iterations = METHODS[name].load(**options), METHODS[name].iterations
    else:
        estimator, iterations = _fit_feature_hmm, PROGRAM_ITERATIONS["lbfgs"]
    return partial(_classes_of, estimator, iterations, dictionary)


def _fit_feature_hmm(task: Task) -> Any:
    return ProgramEstimator(feature_hmm, "lbfgs", task.corpus, task.num_tags)(task)


def _classes_of(
    estimator: Callable,
    iterations: int,
    dictionary: Dictionary | None,
    corpus: Corpus,
    num_tags: int,
    rng: np.random.Generator,
) -> NDArray:
    tables = estimator(Task(corpus, num_tags, rng, iterations)).tables
    tags = decode(tables.without_dead_ends(), corpus.words, corpus.lengths)
    if not dictionary:
        return tags
    # The classes are numbered so that as many tokens as possible get a tag that they may take.
    allowed = AllowedTags(dictionary, corpus.vocabulary, num_tags)
    tokens = np.zeros((num_tags, len(allowed.masks)))
    np.add.at(tokens, (tags, allowed.set_of_word[corpus.words]), 1)
    return linear_sum_assignment(tokens @ allowed.masks[:, :num_tags], maximize=True)[1][tags]
