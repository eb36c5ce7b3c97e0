"""What `log_prob` gives for a collapsed site, whose density has no closed form.

NumPyro, Pyro and ArviZ ask for it even if they will not compute with it: to draw a program's graph,
or to convert its draws. So asking works, and computing fails with the reason.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.errors import UnsupportedProgramError
from ppl_pos.runtime.no_likelihood import USE_COMPARE, NoNumber, no_likelihoods


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class NoDensity(NoNumber):
    """What `log_prob` gives for a collapsed site, whose density has no closed form.

    NumPyro, Pyro and ArviZ ask for it even if they will not compute with it: to draw a program's
    graph, or to convert its draws. So asking works, and computing fails with the reason.
    """

    distribution: str
    inputs: Any  # an array in the density's shape, computed from all that the density depends on

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.inputs.shape)

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnsupportedProgramError(repr(self))

    __jax_array__ = __getitem__ = detach = expand = item = mean = reshape = sum = refuse

    @classmethod
    def __torch_function__(cls, *args: Any, **kwargs: Any) -> NoReturn:
        cls("a collapsed site", None).refuse()

    def __array__(self, *args: Any, **kwargs: Any) -> NDArray[np.object_]:
        """Warn, and give ArviZ's converters a placeholder. That of ArviZ 0.23 asks by default."""
        warnings.warn(
            f"{USE_COMPARE}. To convert without it, pass log_likelihood=False", stacklevel=2
        )
        return no_likelihoods(self.shape)

    def __iter__(self) -> Iterator[str]:
        """Yield the names of the sites behind it, which NumPyro puts here to draw a graph."""
        return iter(self.inputs) if isinstance(self.inputs, frozenset) else self.refuse()

    def __repr__(self) -> str:
        return (
            f"The log_prob of {self.distribution} has no closed form: it is a sum over all "
            "seatings. Sample with TypeGibbs or TokenGibbs, which report `log_joint`; NUTS can run "
            "beside them in numpyro.infer.Gibbs. To compare models, use ppl_pos.compare"
        )

    def tree_flatten(self) -> tuple[tuple[Any], str]:
        return (self.inputs,), self.distribution

    @classmethod
    def tree_unflatten(cls, distribution: str, leaves: tuple[Any]) -> "NoDensity":
        return cls(distribution, *leaves)
