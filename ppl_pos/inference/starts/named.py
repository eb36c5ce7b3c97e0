"""The starts that have a name, and the one that a dictionary gets by default.

A name stands for a simple start, for merging, or for the classes of a model that is not sampled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.catalogue import INITIALIZERS, MODELS, Model, method_of
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.neighbours import neighbour_profiles, uncovered_words
from ppl_pos.errors import InputError
from ppl_pos.estimators.problem import Problem
from ppl_pos.hmm.scoring import classes_of
from ppl_pos.inference.collapsed.blocks import AllowedTags, Dictionary
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.marginalized.numpyro_estimator import NumPyroEstimator
from ppl_pos.inference.starts.merging import merged_start
from ppl_pos.inference.starts.simple import InitStrategy, init_at_random, init_by_frequency
from ppl_pos.models import pyp_shape_hmm
from ppl_pos.runtime.arrays import best_columns, first_of_each


def init_by_resemblance(
    dictionary: Dictionary, corpus: Corpus, num_tags: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Give each word the allowed class whose seed words have the most similar neighbours.

    From any other start the free words settle first, and a class's few prototypes are left stranded
    among words of another kind.

    A class that has no word in the dictionary is seeded with a frequent free word. The last ones,
    which are the spare classes, get those of the kinds that the dictionary lacks.
    """
    allowed = AllowedTags.of_words(dictionary, corpus.vocabulary, num_tags)
    masks, listed = allowed.masks[allowed.sets, :num_tags], allowed.sets > 0
    seeds = listed[:, None] * masks / masks.sum(axis=1, keepdims=True)
    if len(empty := np.flatnonzero(~seeds.any(axis=0))):
        free = [*uncovered_words(corpus, seeds), *np.flatnonzero(~listed)[: len(empty)].tolist()]
        for tag, word in zip(empty[::-1], dict.fromkeys(free), strict=False):
            seeds[word, tag] = 1.0
    profiles = neighbour_profiles(corpus)
    centres = profiles.T @ seeds
    similarity = profiles @ (centres / (np.linalg.norm(centres, axis=0) + 1e-12))
    tie_breaks = 1e-9 * rng.random(similarity.shape)
    return np.where(masks > 0, similarity + tie_breaks, -1.0).argmax(axis=1)[corpus.words]


_SIMPLE = {"frequency": init_by_frequency, "random": init_at_random}


@dataclass(frozen=True)
class Merging:
    """The init strategy "merging", which reads the kernel's own program.

    An optimizer has no such program, and gets `pyp_shape_hmm`.
    """

    dictionary: Dictionary | None

    def __call__(self, corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray:
        return self.of_program(Program(pyp_shape_hmm, (corpus, num_tags), {}), rng)

    def of_program(
        self,
        program: Program,
        rng: np.random.Generator,
        report: Callable[[str], None] = lambda _: None,
    ) -> NDArray:
        structure, count = program.structure, program.latent.classes.num_values
        tags = merged_start(replace(structure, num_tags=count), rng, report)
        if structure.left_out:
            tags = _most_open_first(tags, structure.corpus, count)
        return _renumber(tags, structure.corpus, structure.num_tags, self.dictionary)


def named_start(name: str, dictionary: Dictionary | None = None, **options: Any) -> InitStrategy:
    """Return the init strategy of this name. options: for the estimator of that name."""
    if name not in INITIALIZERS:
        raise InputError(f"unknown initializer '{name}': choose from {', '.join(INITIALIZERS)}")
    if name in _SIMPLE:
        return _SIMPLE[name]
    if name == "merging":
        return Merging(dictionary)
    return partial(_classes_of, MODELS[name], options, dictionary)


def _classes_of(
    model: Model,
    options: dict[str, Any],
    dictionary: Dictionary | None,
    corpus: Corpus,
    num_tags: int,
    rng: np.random.Generator,
) -> NDArray:
    """Fit a model that is not sampled, and return its [tokens] classes."""
    estimator = model.load(**options)
    if model.kernel:
        estimator = NumPyroEstimator(estimator, model.kernel, corpus, num_tags)
    tables = estimator(Problem(corpus, num_tags, rng, method_of(model).sweeps)).tables
    return _renumber(classes_of(corpus, tables), corpus, num_tags, dictionary)


def _most_open_first(tags: NDArray, corpus: Corpus, num_tags: int) -> NDArray:
    """Number the classes by how many words they have.

    A program that treats some classes apart, as those of content words, can then take the first.
    """
    words = np.bincount(tags[first_of_each(corpus.words)], minlength=num_tags)
    return np.argsort(np.argsort(-words, kind="stable")).astype(tags.dtype)[tags]


def _renumber(
    tags: NDArray, corpus: Corpus, num_tags: int, dictionary: Dictionary | None
) -> NDArray:
    """Renumber the classes so that the dictionary allows as many tokens' tags as possible."""
    if not dictionary:
        return tags
    allowed = AllowedTags.of_words(dictionary, corpus.vocabulary, num_tags)
    tokens = np.zeros((num_tags, len(allowed.masks)))
    np.add.at(tokens, (tags, allowed.sets[corpus.words]), corpus._weights)
    return best_columns(tokens @ allowed.masks[:, :num_tags])[tags]
