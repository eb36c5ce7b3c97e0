"""The transitions that best explain a text's bigrams, given its emissions."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.estimators.problem import Problem, are_probabilities
from ppl_pos.runtime.jit import entry_point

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
