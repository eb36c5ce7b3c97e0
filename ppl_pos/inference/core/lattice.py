"""Forward-backward over a sentence in which each token has its own short list of possible tags.

A state is a choice of candidates for the last `reach` tokens, so tokens with one candidate cost
almost nothing, whatever the order of the model.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.core.jit import entry_point, inlined


class Lattice(NamedTuple):
    """The last token is the boundary that ends the sentence."""

    first_candidate: NDArray[np.int64]  # [tokens + 1] where each token's candidates start
    tags: NDArray[np.int64]  # [candidates]
    emissions: NDArray[np.float64]  # [candidates] p(word | tag), up to a factor for each token
    first_state: NDArray[np.int64]  # [tokens + 2] where the states before each token start


@entry_point
def fill_marginals(
    transitions: NDArray[np.float64],
    lattice: Lattice,
    histories: NDArray[np.int64],
    messages: NDArray[np.float64],
    marginals: NDArray[np.float64],
) -> None:
    """Fill marginals: [candidates], zeros, with p(tag | sentence) up to a factor for each token.

    transitions: [histories, tags + 1]. histories, messages: [states], zeros.
    """
    num_histories, symbols = transitions.shape
    tokens = len(lattice.first_candidate) - 1
    histories[0], messages[0] = num_histories - 1, 1.0  # nothing but boundaries
    for token in range(tokens):
        for state in range(lattice.first_state[token], lattice.first_state[token + 1]):
            for option in range(lattice.first_candidate[token], lattice.first_candidate[token + 1]):
                after, tag = _next_state(lattice, token, state, option), lattice.tags[option]
                histories[after] = (histories[state] * symbols + tag) % num_histories
                step = transitions[histories[state], tag] * lattice.emissions[option]
                messages[after] += messages[state] * step
        _rescale(messages, lattice.first_state[token + 1], lattice.first_state[token + 2])

    # Each backward message takes the place of the forward one, once that has been used.
    for state in range(lattice.first_state[tokens], lattice.first_state[tokens + 1]):
        messages[state] = 1.0
    for token in range(tokens - 1, -1, -1):
        for state in range(lattice.first_state[token], lattice.first_state[token + 1]):
            backward = 0.0
            for option in range(lattice.first_candidate[token], lattice.first_candidate[token + 1]):
                step = (
                    transitions[histories[state], lattice.tags[option]] * lattice.emissions[option]
                )
                onward = step * messages[_next_state(lattice, token, state, option)]
                marginals[option] += messages[state] * onward
                backward += onward
            messages[state] = backward
        _rescale(messages, lattice.first_state[token], lattice.first_state[token + 1])


@inlined
def _next_state(lattice: Lattice, token: int, state: int, option: int) -> int:
    """States count in mixed radix with the latest token last, so the oldest digit wraps away."""
    options = lattice.first_candidate[token + 1] - lattice.first_candidate[token]
    states = lattice.first_state[token + 2] - lattice.first_state[token + 1]
    digits = (
        (state - lattice.first_state[token]) * options + option - lattice.first_candidate[token]
    )
    return lattice.first_state[token + 1] + digits % states


@inlined
def _rescale(messages: NDArray[np.float64], first: int, last: int) -> None:
    total = 0.0
    for state in range(first, last):
        total += messages[state]
    for state in range(first, last):
        messages[state] /= total
