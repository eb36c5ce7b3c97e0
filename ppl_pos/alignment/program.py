"""IBM Model 1 (Brown et al. 1993) and the HMM aligner, with log-linear translations."""

from collections.abc import Sequence
from functools import partial

import numpyro

from ppl_pos.alignment.forward_backward import REACH, expect_direction
from ppl_pos.alignment.pairs import Direction, Pair
from ppl_pos.features import identity
from ppl_pos.measures import log_linear
from ppl_pos.measures.hidden_markov import Marginalized
from ppl_pos.tasks.choices import Choices


def word_aligner(
    directions: Sequence[Direction], markov: bool, choices: Choices, screened: bool = False
) -> None:
    """Generate each side of the text from the other, with separate weights."""
    name_outcome = _unless_rest if screened and choices.templates else identity
    for direction in directions:
        name, pairs = direction.name, direction.pairs
        rows = {"groups": direction.groups, "offset": direction.log_frequencies}
        tables = [log_linear(name, pairs, **rows, **choices.arguments(name_outcome))]
        if markov:
            jumps = range(-REACH, REACH + 1)
            tables.append(log_linear(f"{name}_jump", jumps, 3, **choices.without_features()))
        words = Marginalized(partial(expect_direction, direction), *tables)
        numpyro.sample(f"{name}_words", words, obs=direction.words.ids)


def _unless_rest(pair: Pair) -> str | None:
    """Give each pair an indicator feature, except the outcome for the rest of the words.

    The rest then scores 0, as a new pair without features does, and features learn from it.
    """
    return None if pair.word is None else str(pair)
