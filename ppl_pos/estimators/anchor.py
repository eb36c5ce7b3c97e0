"""The anchor HMM of Stratos, Collins and Hsu (2016): each tag has a word that takes no other.

Words become points whose convex hull has a vertex for each tag. The Frank-Wolfe algorithm writes
each word as a mix of those vertices, which gives the emissions. EM then fits the transitions to
the text's bigrams.
"""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import norm, svds

from ppl_pos import features
from ppl_pos.corpus.templates import extract, feature_matrix
from ppl_pos.errors import InputError
from ppl_pos.estimators.problem import EstimatedHMM, Problem, are_probabilities
from ppl_pos.hmm.tables import Tables
from ppl_pos.runtime.jit import entry_point

Hull: TypeAlias = Literal["brown", "cca", "best-fit", "random"]

_SMOOTHING = 10.0  # added to each word's and context's count, as in the authors' program
_SPELLING_WEIGHT = 0.1  # the length of a word's spelling features, relative to its contexts'
_LARGEST_DENSE = 400  # words, above which the SVD is sparse
_RANK_TOLERANCE = 1e-7


def context_counts(
    bigrams: sparse.csr_array, spelling: sparse.csr_array | None
) -> sparse.csr_array:
    """Return [V, contexts] counts of right and left neighbours, and any spelling features."""
    counts = sparse.hstack([bigrams[:-1], bigrams.T.tocsr()[:-1]], format="csr", dtype=float)
    if spelling is None:
        return counts
    weights = _SPELLING_WEIGHT * norm(counts, axis=1) / norm(spelling, axis=1)
    return sparse.hstack([counts, sparse.diags_array(weights) @ spelling], format="csr")


def build_hull(
    counts: sparse.csr_array, num_tags: int, method: Hull, rng: np.random.Generator
) -> NDArray[np.float64]:
    """Return the [V, K] points Omega of the words, by the paper's Figure 3."""
    if method not in get_args(Hull):
        raise InputError(f"hull must be one of {', '.join(get_args(Hull))}, not {method!r}")
    words, contexts = counts.sum(axis=1), counts.sum(axis=0)
    if method == "brown":
        scaled = _scale(
            counts.sqrt(), (words + _SMOOTHING) ** -0.25, (contexts + _SMOOTHING) ** -0.25
        )
        points = _singular_vectors(scaled, num_tags)[0]
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        return points / np.maximum(lengths, _RANK_TOLERANCE)

    given_word = sparse.diags_array(1 / words) @ counts
    if method == "random":
        projection = rng.normal(0, num_tags**-0.5, (counts.shape[1], num_tags))
    elif method == "best-fit":
        projection = _singular_vectors(given_word, num_tags)[1]
    else:
        whitening = (contexts + _SMOOTHING) ** -0.5
        scaled = _scale(counts, (words + _SMOOTHING) ** -0.5, whitening)
        projection = whitening[:, None] * _singular_vectors(scaled, num_tags)[1]
    return given_word @ projection


def too_few_kinds(found: int, num_tags: int) -> InputError:
    return InputError(
        f"the contexts of the text's words have rank {found}, and the anchor method needs "
        f"{num_tags}, one for each tag: use at most {found} tags, or more text"
    )


def _scale(matrix: sparse.csr_array, rows: NDArray, columns: NDArray) -> sparse.csr_array:
    return sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)


def _singular_vectors(matrix: sparse.csr_array, rank: int) -> tuple[NDArray, NDArray]:
    """Return the leading left [rows, rank] and right [columns, rank] singular vectors."""
    if matrix.shape[0] <= max(_LARGEST_DENSE, 2 * rank + 1):
        left, values, right = linalg.svd(matrix.toarray(), full_matrices=False)
        left, values, right = left[:, :rank], values[:rank], right[:rank]
    else:
        start = np.random.default_rng(0).random(matrix.shape[0])  # the result is the same from any
        left, values, right = svds(matrix, rank, v0=start, tol=1e-4)
    if (found := np.sum(values > _RANK_TOLERANCE * values.max())) < rank:
        raise too_few_kinds(int(found), rank)
    return left, right.T


_MOST_STEPS = 5000
_GAP = 1e-10  # bounds the excess squared error, relative to a vertex's squared length


def convex_coefficients(gram: NDArray, products: NDArray, allowed: NDArray[np.bool_]) -> NDArray:
    """Find [targets, vertices] the u >= 0 with sum 1 that minimizes |target - u @ vertices|.

    gram: vertices @ vertices.T. products: targets @ vertices.T. allowed: where u may be positive.
    """
    scale, coefficients = gram.diagonal().mean(), np.zeros(products.shape)
    _solve(gram / scale, np.ascontiguousarray(-products / scale), allowed, coefficients)
    return coefficients


@entry_point
def _solve(gram: NDArray, gradients: NDArray, allowed: NDArray, coefficients: NDArray) -> None:
    """Run Frank-Wolfe with pairwise steps (Lacoste-Julien and Jaggi 2015).

    Those converge linearly, and leave exact zeros.
    """
    vertices = len(gram)
    for target in range(len(gradients)):
        u, gradient = coefficients[target], gradients[target]
        nearest, distance = 0, np.inf
        for k in range(vertices):
            if allowed[target, k] and gram[k, k] + 2 * gradient[k] < distance:
                nearest, distance = k, gram[k, k] + 2 * gradient[k]
        u[nearest] = 1.0
        for k in range(vertices):
            gradient[k] += gram[nearest, k]

        for _ in range(_MOST_STEPS):
            toward, away, lowest, highest = 0, 0, np.inf, -np.inf
            for k in range(vertices):
                if gradient[k] < lowest and allowed[target, k]:
                    toward, lowest = k, gradient[k]
                if gradient[k] > highest and u[k] > 0:
                    away, highest = k, gradient[k]
            if highest - lowest < _GAP:
                break
            curvature = gram[toward, toward] - 2 * gram[toward, away] + gram[away, away]
            step = min((highest - lowest) / max(curvature, _GAP), u[away])
            u[toward] += step
            u[away] -= step
            for k in range(vertices):
                gradient[k] += step * (gram[toward, k] - gram[away, k])


_EM_TOLERANCE = 1e-8  # nats a token


def fit_transitions(
    problem: Problem,
    bigrams: sparse.csr_array,
    joint: sparse.csr_array,
    emissions: sparse.csr_array,
) -> tuple[NDArray[np.float64], bool]:
    """Find the [K, K + 1] T that maximizes sum_xy B_xy log sum_hg p(x, h) T_hg O_yg.

    This is equation 9 of Stratos et al. (2016), with the boundary as a tag that emits only itself.
    It is concave, so EM finds its maximum. joint: [V, K] counts of words with tags.
    Also returns whether EM converged.
    """
    pairs, first = bigrams[:-1].astype(float), joint / joint.sum()
    second = sparse.block_diag([emissions, sparse.eye_array(1)], format="csr")
    transitions = np.full((problem.num_tags, problem.num_tags + 1), 1 / (problem.num_tags + 1))
    if saved := problem.resume(lambda: [transitions], are_probabilities):
        (transitions,) = saved
    for _ in problem.remaining(_EM_TOLERANCE):
        next_tags = first @ transitions  # [V, K + 1] p(word, the tag after it)
        log_likelihood = _replace_with_gradient(
            next_tags,
            (pairs.indptr, pairs.indices, pairs.data),
            (second.indptr, second.indices, second.data),
            np.empty(problem.num_tags + 1),
        )
        counts = transitions * (first.T @ next_tags)
        transitions = counts / counts.sum(axis=1, keepdims=True)
        problem.report(log_likelihood)
    return transitions, problem.has_settled(_EM_TOLERANCE)


@entry_point
def _replace_with_gradient(
    next_tags: NDArray, bigrams: tuple[NDArray, ...], emissions: tuple[NDArray, ...], row: NDArray
) -> float:
    """Overwrite `next_tags` with the gradient in it. Returns the log likelihood.

    The two matrices come as the arrays of their CSR form.
    """
    (first_bigram, followers, counts), (first_tag, tags, probabilities) = bigrams, emissions
    log_likelihood = 0.0
    for word in range(len(next_tags)):
        gradient = next_tags[word]
        for tag in range(len(row)):
            row[tag], gradient[tag] = gradient[tag], 0.0
        for bigram in range(first_bigram[word], first_bigram[word + 1]):
            entries = range(first_tag[followers[bigram]], first_tag[followers[bigram] + 1])
            probability = 0.0
            for entry in entries:
                probability += row[tags[entry]] * probabilities[entry]
            log_likelihood += counts[bigram] * np.log(probability)
            for entry in entries:
                gradient[tags[entry]] += counts[bigram] / probability * probabilities[entry]
    return log_likelihood


_CANDIDATES = 300  # the most frequent words; a rare word lies far out by chance
_SPELLING = (features.is_capitalized, features.has_hyphen, features.has_digit, features.suffixes)
_NO_DISTANCE = 1e-7  # a word this near the span of the anchors adds no dimension


def anchor(
    problem: Problem, spelling: bool = False, hull: Hull = "brown", anchors: Sequence[str] = ()
) -> EstimatedHMM:
    """Fit an anchor HMM. anchors: the anchor words of the first classes; the rest are found."""
    return anchor_from_bigrams(problem, problem.corpus._bigrams(), spelling, hull, anchors)


def anchor_from_bigrams(
    problem: Problem, bigrams: sparse.csr_array, spelling: bool, hull: Hull, anchors: Sequence[str]
) -> EstimatedHMM:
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
    return EstimatedHMM(tables, settled, anchors=tuple(vocabulary[word] for word in found))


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
