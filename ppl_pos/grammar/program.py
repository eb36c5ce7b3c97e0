"""The dependency model with valence (Klein and Manning 2004), with log-linear choices."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpyro
from numpy.typing import NDArray

from ppl_pos.grammar.trees import TreePrior, expect_trees
from ppl_pos.measures import log_linear
from ppl_pos.measures.hidden_markov import Marginalized
from ppl_pos.tasks.choices import Choices

_SIDES = ("left", "right")


class Choice(NamedTuple):
    """A head's choice of a dependent, or of whether to take one. The root's has no head.

    A saved parser knows its outcomes by their `repr`, so these names are part of its format.
    """

    head: str | None
    side: str | None
    adjacent: bool | None  # of a choice to stop: whether the head has nothing on that side yet
    outcome: str | bool  # the dependent's tag, or whether to stop


def all_choices(tags: Sequence[str]) -> dict[str, list[Choice]]:
    """List the outcomes of each table, in the order of `ValenceTables`."""
    return {
        "root": [Choice(None, None, None, tag) for tag in tags],
        "attach": [Choice(*choice) for choice in product(tags, _SIDES, [None], tags)],
        "stop": [Choice(*choice) for choice in product(tags, _SIDES, (False, True), (False, True))],
    }


def contexts_of(outcomes: list[Choice]) -> list[str]:
    """Name what each outcome is conditioned on: its head, side and adjacency."""
    return [str(choice[:3]) for choice in outcomes]


def valence_grammar(
    outcomes: dict[str, list[Choice]],
    tags: NDArray,
    lengths: NDArray,
    choices: Choices,
    prior: TreePrior,
) -> None:
    """Generate the tags by the dependency model with valence, with the trees summed out."""
    root, attach, stop = (
        log_linear(name, table, groups=contexts_of(table), **choices.arguments())
        for name, table in outcomes.items()
    )
    over_trees = partial(expect_trees, lengths, prior=prior)
    numpyro.sample("tags", Marginalized(over_trees, root, attach, stop), obs=tags)
