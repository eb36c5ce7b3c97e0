"""What is left of a sampler's chains when they have ended."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.structure import Measures, Structure
from ppl_pos.inference.collapsed.tabulated import Tabulated

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.bound_program import BoundProgram


class ChainEnd(NamedTuple):
    """One chain's last draw, under its own numbering of the tags."""

    numbers: NDArray  # [K] its tag for each of the run's classes
    choices: NDArray  # [choosers]
    tabulated: Tabulated  # with a row of tags for each unit


@dataclass(frozen=True, eq=False)
class Sample:
    """It is enough to go on sampling without code, but for any general sites."""

    structure: Structure
    measures: Measures  # of the chosen chain
    hyperparameters: NDArray  # [chains, draws, strata, 2]
    ends: tuple[ChainEnd, ...]
    chosen: int
    classes: NDArray  # [tokens] of the chosen chain
    tabulated: tuple[str, ...] = ()  # the names of the plain sites in each tier
    general: tuple[str, ...] = ()
    parents: Mapping[str, NDArray] = field(default_factory=dict)  # theirs, unconstrained


class Code(NamedTuple):
    reader: Callable[..., "BoundProgram"]  # of its library
    function: Callable  # of (corpus, num_tags)

    def bind(self, corpus: Corpus, num_tags: int) -> "BoundProgram":
        return self.reader(self.function, (corpus, num_tags), {})
