"""The move for a latent choice among observations, such as where a word is cut.

A chooser's events are unseated, and each choice is scored from what is left. That state is the same
for a move and its reverse, so one proposal q serves both. The test is that of `moves.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.runtime.jit import Records, entry_point, inlined, wide

from .chain import Chain
from .emissions import Order, guess_spelling, order_of, seat_order, unseat_order
from .franchise import Franchise, commit, predictive, roll_back, uniform_base
from .rng import accepts, draw_tag
from .scorer import FLOOR


class Alternatives(NamedTuple):
    starts: NDArray[np.int32]  # [choosers + 1] where each one's run of `events` starts
    events: Records  # [events, choices] EVENT


@entry_point
def resample_choices(
    chain: Chain,
    alternatives: Alternatives,
    table: NDArray[np.float32],
    choices: NDArray[np.int16],
    proposal: NDArray[np.float64],
) -> None:
    """table: [choosers, choices] log F. choices: [choosers]. proposal: [choices] working space."""
    franchise, letters, tags = chain.franchise, chain.letters, chain.tags
    for chooser in range(len(choices)):
        events = alternatives.events[
            alternatives.starts[chooser] : alternatives.starts[chooser + 1]
        ]
        old, log_ratio = wide(choices[chooser]), 0.0
        for index in range(len(events) - 1, -1, -1):
            event = events[index, old]
            log_ratio -= unseat_order(franchise, order_of(event, letters, tags), event.count)

        for choice in range(len(proposal)):
            proposal[choice] = table[chooser, choice]
            for event in events[:, choice]:
                proposal[choice] += _log_predictive(franchise, order_of(event, letters, tags))
        _normalize(proposal)
        new = draw_tag(franchise.rng, proposal, old)

        if new != old:
            for event in events[:, new]:
                log_ratio += seat_order(franchise, order_of(event, letters, tags), event.count)
            log_ratio += table[chooser, new] - table[chooser, old]
        if new != old and accepts(franchise.rng, log_ratio + np.log(proposal[old] / proposal[new])):
            choices[chooser] = new
        else:
            roll_back(franchise)
        commit(franchise)


@inlined
def _log_predictive(franchise: Franchise, order: Order) -> float:
    spells = len(order.letters) > 0
    base = guess_spelling(franchise, order) if spells else uniform_base(franchise, order.dish)
    return np.log(predictive(franchise, order.dish, base))


@inlined
def _normalize(scores: NDArray[np.float64]) -> None:
    """From log scores to probabilities, with a floor."""
    peak, total = -np.inf, 0.0
    for score in scores:
        peak = max(peak, score)
    for index in range(len(scores)):
        scores[index] = np.exp(scores[index] - peak)
        total += scores[index]
    for index in range(len(scores)):
        scores[index] = (1.0 - FLOOR) * scores[index] / total + FLOOR / len(scores)
