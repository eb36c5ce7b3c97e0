"""What is kept of a sampler's chains when they have ended."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.structure import Measures, Structure

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram

NO_CODE = "a run stores no code: name its program, as in --model FILE.py or load(model=...)"


class ChainEnd(NamedTuple):
    """One chain's last draw, under its own numbering of the tags."""

    numbers: NDArray  # [K] its tag for each of the run's classes
    table: NDArray | None = None  # [units, K] of the tabulated sites, unless any site is left out
    layers: Mapping[int, NDArray] = {}  # the [entries] of each, if any site is left out


@dataclass(frozen=True, eq=False)
class FinalDraw:
    """The last draw of a sampler: its seated measures, and where each chain ended.

    It is enough to go on sampling without the program's code, unless some sites are `general` or
    left out of the structure.
    """

    structure: Structure
    measures: Measures  # of the chosen chain
    hyperparameters: Mapping[str, NDArray]  # [chains, draws, groups, 2] of each level, by name
    ends: tuple[ChainEnd, ...]
    chosen: int
    classes: NDArray  # [tokens] of the chosen chain
    tabulated: tuple[str, ...] = ()  # the names of the plain sites in each tier
    general: tuple[str, ...] = ()
    parents: Mapping[str, NDArray] = field(default_factory=dict)  # theirs, unconstrained
    fingerprint: int | None = None  # of the whole program, if any site is left out

    def hyperparameters_at(self, chain: int, draws: Any) -> dict[str, NDArray]:
        """Return each level's hyperparameters in some draws of one chain."""
        return {name: values[chain, draws] for name, values in self.hyperparameters.items()}

    @property
    def num_draws(self) -> int:
        return next((values.shape[1] for values in self.hyperparameters.values()), 1)

    def warn_of_stand_in(self, use: str) -> None:
        """Warn if the measures only stand in for the program. use: what is done with them."""
        structure = self.structure
        if structure.left_out and not (structure.transitions and structure.words):
            warnings.warn(
                f"{use} by a plain HMM of the run's classes, in place of the sites "
                f"{', '.join(map(repr, structure.left_out))}",
                stacklevel=3,
            )


class ProgramCode(NamedTuple):
    """A program with the reader of its library, so that it can be bound to any text."""

    reader: Callable[..., "BoundProgram"]
    function: Callable  # of (corpus, num_tags)

    def bind(self, corpus: Corpus, num_tags: int) -> "BoundProgram":
        return self.reader(self.function, (corpus, num_tags), {})
