"""The arguments of the collapsed kernels, which are the same under NumPyro and Pyro."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.ngrams.counted import WeightedText
from ppl_pos.corpus.type_tags import checked_start
from ppl_pos.errors import InputError
from ppl_pos.inference.collapsed.blocks import Dictionary
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.starts.named import Merging, init_by_resemblance, named_start
from ppl_pos.inference.starts.simple import InitStrategy, init_at_random, init_by_frequency
from ppl_pos.runtime.user_code import goes_by_site


class KernelOptions:
    """A collapsed kernel's model, start and options, with the default start filled in."""

    def __init__(
        self, model: Callable, init_strategy: InitStrategy | str | None, config: KernelConfig
    ) -> None:
        self._asked_start = init_strategy
        self._site_strategy: Any = init_strategy if goes_by_site(init_strategy) else None
        if self._site_strategy:  # it leaves the tags to the usual start
            init_strategy = None
        if isinstance(init_strategy, str):
            init_strategy = named_start(init_strategy, config.dictionary)
        elif init_strategy is None and config.dictionary:
            init_strategy = partial(init_by_resemblance, config.dictionary)
        elif init_strategy is None:
            init_strategy = init_by_frequency if config.moves_words(sweep=0) else init_at_random
        if isinstance(init_strategy, Merging):  # which has done the annealing
            config = config._replace(anneal=False)
        self._model, self._init_strategy, self._config = model, init_strategy, config

    @property
    def model(self) -> Callable:
        """The program that this kernel samples."""
        return self._model

    def _first_tags(self, program: Any, given: NDArray | None, rng: np.random.Generator) -> NDArray:
        """Return the [tokens] tags that are given, or else those of the init strategy.

        program: under either library.
        """
        corpus, num_tags = program.structure.corpus, program.structure.num_tags
        if given is None and isinstance(self._init_strategy, Merging):
            given = self._init_strategy.of_program(program, rng)
        if given is None and isinstance(corpus, WeightedText):  # a start reads the counts
            given = np.asarray(self._init_strategy(corpus.counted, num_tags, rng))[corpus.words]
        tags = self._init_strategy(corpus, num_tags, rng) if given is None else given
        return checked_start(corpus, num_tags, tags)

    def _check_warmup(self, num_warmup: int) -> None:
        if self._config.type_sweeps > num_warmup:
            raise InputError(
                f"type_sweeps={self._config.type_sweeps} must fit into num_warmup={num_warmup}: "
                "those sweeps do not sample this kernel's posterior"
            )


class TypeOptions(KernelOptions):
    """The constructor of `TypeGibbs`."""

    def __init__(
        self,
        model: Callable,
        *,
        init_strategy: InitStrategy | str | None = None,
        dictionary: Dictionary | None = None,
        anneal: bool = True,
        approximate: bool = False,
        move: Callable | None = None,
    ) -> None:
        config = KernelConfig(True, 0, anneal, approximate, dictionary, move)
        super().__init__(model, init_strategy, config)


class TokenOptions(KernelOptions):
    """The constructor of `TokenGibbs`."""

    def __init__(
        self,
        model: Callable,
        *,
        init_strategy: InitStrategy | str | None = None,
        dictionary: Dictionary | None = None,
        anneal: bool = True,
        approximate: bool = False,
        move: Callable | None = None,
        type_sweeps: int = 0,
    ) -> None:
        config = KernelConfig(False, type_sweeps, anneal, approximate, dictionary, move)
        super().__init__(model, init_strategy, config)


def is_built_in(kernel: object) -> bool:
    """Tell whether a kernel is a `TypeGibbs` or `TokenGibbs` of either library, and no subclass."""
    return not {TypeOptions, TokenOptions}.isdisjoint(type(kernel).__bases__)


def identical(first: dict, second: dict) -> bool:
    """Tell whether two dicts hold the very same objects under the same keys."""
    return first.keys() == second.keys() and all(first[key] is second[key] for key in first)
