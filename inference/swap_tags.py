"""A move of one's own: swap two tags among all tokens of a word, which single tokens seldom manage.

    ppl-pos fit demo --model pyp-hmm --kernel inference/swap_tags.py

One tag is that of a random token of the word, and the other is any other. So a swap is proposed as
often as the swap back, and the log ratio alone decides.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ppl_pos.inference import ChainState, TokenGibbs

SWAPS = 200  # in each sweep, at most


def swap_tags(model: Callable, **options: Any) -> TokenGibbs:
    return TokenGibbs(model, move=swap, **options)


def swap(state: ChainState, rng: np.random.Generator) -> None:
    words, tags, count = state.corpus.words, state["tags"], state.num_tags
    for token in rng.integers(len(words), size=min(SWAPS, len(words)) * (count > 1)):
        first, second = tags[token], (tags[token] + rng.integers(1, count)) % count
        tokens = np.flatnonzero((words == words[token]) & ((tags == first) | (tags == second)))
        swapped = first + second - tags[tokens]
        if state.propose(tokens, swapped) > -rng.exponential():
            state.keep()
            tags[tokens] = swapped
        else:
            state.undo()
