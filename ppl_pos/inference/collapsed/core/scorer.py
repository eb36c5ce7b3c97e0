"""The working space of the proposals, and the step from scores to probabilities."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.mirror import ProposalCounts, Rows
from ppl_pos.runtime import lanes
from ppl_pos.runtime.jit import Records, inlined
from ppl_pos.runtime.lanes import WIDTH, Lanes

FLOOR = 0.002
"""The share of the proposal that is spread evenly, so that every move can be reversed."""

GROUP = np.dtype([("row", "u4"), ("count", "i4"), ("event", "i4")])
"""Customers of a block that share a row, and one of their events, or NONE for n-grams."""


class TagScorer(NamedTuple):
    """The inputs and working space of the proposal for a block's tag.

    In the shapes, `lanes` is the number of tags, rounded up to whole vectors.
    """

    rows: Rows
    counts: ProposalCounts
    allowed: NDArray[np.float32]  # [distinct sets of tags * lanes] 1 for a tag in the set, else 0
    first_allowed: NDArray[np.int32]  # [blocks] where the block's set starts
    table: NDArray[np.float32]  # [blocks * lanes] log F, at most 0; empty if nothing is tabulated
    damping: float  # 0, except while annealing
    groups: Records  # [the most tokens or events of a block] GROUP
    group_of_row: NDArray[np.int32]  # [rows] one more than the group's index; all 0 between uses
    arrivals: NDArray[np.int32]  # [restaurant cells] all 0 between uses
    spelling: NDArray[np.float32]  # [lanes] the probability of the word's letters
    proposal: NDArray[np.float32]  # [lanes] log scores, and then the result


@inlined
def inverse_temperature(scorer: TagScorer, tokens: int) -> float:
    """Return the power n**-damping to which annealing raises the odds of a block of n tokens."""
    return float(tokens) ** -scorer.damping if scorer.damping else 1.0


@inlined
def tabulated(scorer: TagScorer, block: int, tag: int) -> float:
    """Return log F, the log factor that the program's tabulated sites give a block's tag."""
    return float(scorer.table[block * len(scorer.proposal) + tag]) if len(scorer.table) else 0.0


@inlined
def tabulated_lanes(scorer: TagScorer, block: int, first_tag: int) -> Lanes:
    if len(scorer.table) == 0:
        return lanes.spread(0.0)
    return lanes.load(scorer.table, block * len(scorer.proposal) + first_tag)


@inlined
def normalize(scorer: TagScorer, block: int, power: float, floor: float) -> None:
    """Add log F to log scores, and make them probabilities of allowed tags, with a floor."""
    scores, best = scorer.proposal, lanes.spread(-np.inf)
    for first_tag in range(0, len(scores), WIDTH):
        penalty = 1e30 * (1.0 - allowed_lanes(scorer, block, first_tag))
        score = lanes.load(scores, first_tag) + tabulated_lanes(scorer, block, first_tag)
        lanes.store(scores, first_tag, power * score - penalty)
        best = lanes.maximum(lanes.load(scores, first_tag), best)
    peak = lanes.largest(best)
    for first_tag in range(0, len(scores), WIDTH):
        lanes.store(scores, first_tag, lanes.exp(lanes.load(scores, first_tag) - peak))
    normalize_weights(scorer, block, floor)


@inlined
def normalize_weights(scorer: TagScorer, block: int, floor: float) -> None:
    """Turn weights that include F into probabilities of the allowed tags, with a floor."""
    weights, sums, choices = scorer.proposal, lanes.spread(0.0), lanes.spread(0.0)
    for first_tag in range(0, len(weights), WIDTH):
        allowed = allowed_lanes(scorer, block, first_tag)
        sums, choices = sums + allowed * lanes.load(weights, first_tag), choices + allowed
    scale, share = (1.0 - floor) / lanes.total(sums), floor / lanes.total(choices)
    for first_tag in range(0, len(weights), WIDTH):
        allowed = allowed_lanes(scorer, block, first_tag)
        lanes.store(
            weights, first_tag, allowed * lanes.load(weights, first_tag) * scale + allowed * share
        )


@inlined
def allowed_lanes(scorer: TagScorer, block: int, first_tag: int) -> Lanes:
    return lanes.load(scorer.allowed, scorer.first_allowed[block] + first_tag)


@inlined
def fill(scores: NDArray[np.float32], value: float) -> None:
    for first_tag in range(0, len(scores), WIDTH):
        lanes.store(scores, first_tag, lanes.spread(value))
