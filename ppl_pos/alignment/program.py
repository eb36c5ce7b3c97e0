"""IBM Model 1 (Brown et al. 1993) and the HMM aligner, with log-linear translations."""

from collections.abc import Sequence
from functools import partial

import numpyro

from ppl_pos.alignment.expecting import expect_direction
from ppl_pos.alignment.links import REACH
from ppl_pos.alignment.pairs import Direction
from ppl_pos.measures import log_linear
from ppl_pos.measures.summed import Summed
from ppl_pos.tasks.choices import Choices


def word_aligner(directions: Sequence[Direction], markov: bool, choices: Choices) -> None:
    """Each side of the text explains the other, with weights of its own."""
    for direction in directions:
        name, pairs = direction.name, direction.pairs
        rows = {"groups": direction.groups, "offset": direction.log_frequencies}
        tables = [log_linear(name, pairs, **rows, **choices.arguments())]
        if markov:
            jumps = range(-REACH, REACH + 1)
            tables.append(log_linear(f"{name}_jump", jumps, 3, **choices.without_features()))
        words = Summed(partial(expect_direction, direction), *tables)
        numpyro.sample(f"{name}_words", words, obs=direction.words.ids)
