"""The anchor HMM of Stratos, Collins and Hsu (2016): each tag has a word that takes no other."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos import features
from ppl_pos.corpus.templates import extract, feature_matrix
from ppl_pos.errors import InputError
from ppl_pos.estimators.bigram_em import fit_transitions
from ppl_pos.estimators.frank_wolfe import convex_coefficients
from ppl_pos.estimators.hull import Hull, build_hull, context_counts, too_few_kinds
from ppl_pos.estimators.problem import Estimate, Problem
from ppl_pos.hmm.tables import Tables

_CANDIDATES = 300  # the most frequent words; a rare word lies far out by chance
_SPELLING = (features.is_capitalized, features.has_hyphen, features.has_digit, features.suffixes)
_NO_DISTANCE = 1e-7  # a word this near the span of the anchors adds no dimension


def anchor(
    problem: Problem, spelling: bool = False, hull: Hull = "brown", anchors: Sequence[str] = ()
) -> Estimate:
    """Fit an anchor HMM. anchors: the anchor words of the first classes; the rest are found."""
    return anchor_from_bigrams(problem, problem.corpus._bigrams(), spelling, hull, anchors)


def anchor_from_bigrams(
    problem: Problem, bigrams: sparse.csr_array, spelling: bool, hull: Hull, anchors: Sequence[str]
) -> Estimate:
    """Fit it to bigram counts, by the paper's Figure 2 and the constraints of section 4.3.1."""
    vocabulary, allowed = problem.corpus.vocabulary, problem.allowed_tags()
    given = _given_anchors(problem, anchors)
    spelled = feature_matrix([extract(vocabulary, t) for t in _SPELLING]) if spelling else None
    points = build_hull(context_counts(bigrams, spelled), problem.num_tags, hull, problem.rng)
    found = _find_anchors(points, given, allowed, vocabulary)

    # p(tag | word), and by Bayes' rule O = diag(u) p(tag | word) diag(p(tag))^-1.
    vertices = points[found]
    coefficients = convex_coefficients(vertices @ vertices.T, points @ vertices.T, allowed)
    coefficients[found] = np.eye(problem.num_tags)
    tag_given_word = sparse.csr_array(coefficients)
    joint = sparse.diags_array(bigrams.sum(axis=1)[:-1], dtype=float) @ tag_given_word
    emissions = joint @ sparse.diags_array(1 / joint.sum(axis=0))

    transitions, settled = fit_transitions(problem, bigrams, joint, emissions)
    first_words = bigrams[[-1], :-1] / bigrams[[-1]].sum()
    gram, products = (emissions.T @ emissions).toarray(), (first_words @ emissions).toarray()
    start = convex_coefficients(gram, products, np.ones(products.shape, bool))  # equation 8
    tables = Tables(np.vstack([transitions, np.append(start, 0.0)]), emissions)
    return Estimate(tables, settled, anchors=tuple(vocabulary[word] for word in found))


def _given_anchors(problem: Problem, anchors: Sequence[str]) -> dict[int, int]:
    """Map tags to the user's anchors, or to the most frequent word allowed only that tag."""
    if len(anchors) > problem.num_tags:
        raise InputError(f"there are {len(anchors)} anchors, but only {problem.num_tags} tags")
    allowed, given = problem.allowed_tags(), {}
    for word in np.flatnonzero(allowed.sum(axis=1) == 1)[::-1]:
        given[int(allowed[word].argmax())] = int(word)
    for tag, name in enumerate(anchors):
        given[tag] = problem.corpus._ids[name]
        if not allowed[given[tag], tag]:
            raise InputError(f"{name!r} is to anchor class {tag}, which the dictionary denies it")
    return given


def _find_anchors(
    points: NDArray, given: dict[int, int], allowed: NDArray, vocabulary: Sequence[str]
) -> NDArray[np.int64]:
    """Choose [K] anchors, each furthest from the span of those before (the paper's Figure 1)."""
    num_tags = points.shape[1]
    words = np.union1d(
        np.arange(min(len(points), max(_CANDIDATES, 2 * num_tags))), list(given.values())
    )
    words = words.astype(np.int64)
    residuals, anchors = points[words], np.zeros(num_tags, np.int64)
    longest = np.linalg.norm(residuals, axis=1).max()
    for rank, tag in enumerate([*given, *(tag for tag in range(num_tags) if tag not in given)]):
        distances = np.linalg.norm(residuals, axis=1) / longest
        candidates = words == given[tag] if tag in given else allowed[words, tag]
        # Rounded, so that ties go to the more frequent word on every machine.
        best = np.argmax(np.where(candidates, distances.round(9), -1))
        if not candidates[best] or distances[best] < _NO_DISTANCE:
            if tag not in given:
                raise too_few_kinds(rank, num_tags)
            raise InputError(
                f"the contexts of the anchor {vocabulary[given[tag]]!r} are a mix of those of the "
                "other anchors: choose another"
            )
        anchors[tag], direction = words[best], residuals[best] / np.linalg.norm(residuals[best])
        residuals = residuals - np.outer(residuals @ direction, direction)
    return anchors
