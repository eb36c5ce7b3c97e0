"""The working space of the proposals, and the step from scores to probabilities."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core import lanes
from ppl_pos.inference.core.jit import Records, inlined
from ppl_pos.inference.core.lanes import WIDTH, Lanes
from ppl_pos.inference.core.mirror import Mirror, Rows

FLOOR = 0.002
"""The share of the proposal that is spread evenly, so that every move can be reversed."""

NGRAM_GROUP = np.dtype([("row", "i4"), ("events", "i4")])


class Scorer(NamedTuple):
    """`lanes` is the number of tags, rounded up to whole vectors."""

    rows: Rows
    mirror: Mirror
    allowed: NDArray[np.float32]  # [distinct sets of tags * lanes] 1 for a tag in the set, else 0
    first_allowed: NDArray[np.int32]  # [words] where the word's set starts
    damping: float  # 0, except while annealing
    groups: Records  # [largest block] NGRAM_GROUP
    group_of_row: NDArray[np.int32]  # [rows] one more than the group's index; all 0 between uses
    arrivals: NDArray[np.int32]  # [restaurant cells] all 0 between uses
    spelling: NDArray[np.float32]  # [lanes] the probability of the word's letters
    proposal: NDArray[np.float32]  # [lanes] log scores, and then the result


@inlined
def coldness(scorer: Scorer, tokens: int) -> float:
    """The inverse temperature of a block with this many tokens."""
    return float(tokens) ** -scorer.damping if scorer.damping else 1.0


@inlined
def normalize(scorer: Scorer, word: int, power: float, floor: float) -> None:
    """Turn log scores into probabilities over the word's allowed tags, with a floor mixed in."""
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        lanes.store(scorer.proposal, first_tag, power * lanes.load(scorer.proposal, first_tag))
    peak = peak_score(scorer, word)
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        weights = allowed_lanes(scorer, word, first_tag) * relative_weights(
            scorer, word, first_tag, peak
        )
        lanes.store(scorer.proposal, first_tag, weights)
    normalize_weights(scorer, word, floor)


@inlined
def normalize_weights(scorer: Scorer, word: int, floor: float) -> None:
    """The same for weights, which are 0 for a tag that is not allowed."""
    sums, choices = lanes.spread(0.0), lanes.spread(0.0)
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        sums += lanes.load(scorer.proposal, first_tag)
        choices += allowed_lanes(scorer, word, first_tag)
    scale, share = (1.0 - floor) / lanes.total(sums), floor / lanes.total(choices)
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        weights = scale * lanes.load(scorer.proposal, first_tag)
        lanes.store(
            scorer.proposal, first_tag, weights + share * allowed_lanes(scorer, word, first_tag)
        )


@inlined
def allowed_lanes(scorer: Scorer, word: int, first_tag: int) -> Lanes:
    return lanes.load(scorer.allowed, scorer.first_allowed[word] + first_tag)


@inlined
def _allowed_scores(scorer: Scorer, word: int, first_tag: int) -> Lanes:
    return (
        lanes.load(scorer.proposal, first_tag)
        + (allowed_lanes(scorer, word, first_tag) - 1.0) * 1e30
    )


@inlined
def peak_score(scorer: Scorer, word: int) -> float:
    best = lanes.spread(-np.inf)
    for first_tag in range(0, len(scorer.proposal), WIDTH):
        best = lanes.maximum(_allowed_scores(scorer, word, first_tag), best)
    return lanes.largest(best)


@inlined
def relative_weights(scorer: Scorer, word: int, first_tag: int, peak: float) -> Lanes:
    return lanes.exp(_allowed_scores(scorer, word, first_tag) - peak)


@inlined
def clear(scores: NDArray[np.float32]) -> None:
    for first_tag in range(0, len(scores), WIDTH):
        lanes.store(scores, first_tag, lanes.spread(0.0))
