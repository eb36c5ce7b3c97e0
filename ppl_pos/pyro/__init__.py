"""The Pyro front end: the same kernels and language, and emissions from a torch network."""

from ppl_pos.errors import MissingPyroError

try:
    import pyro  # noqa: F401
except ModuleNotFoundError:
    raise MissingPyroError from None

from ppl_pos.pyro.distributions import minibatch
from ppl_pos.pyro.kernels import TokenGibbs, TypeGibbs, to_arviz
from ppl_pos.pyro.networks import CharacterNetwork, neural
from ppl_pos.pyro.neural_hmm import neural_hmm, neural_mi_hmm

__all__ = [
    "CharacterNetwork",
    "TokenGibbs",
    "TypeGibbs",
    "minibatch",
    "neural",
    "neural_hmm",
    "neural_mi_hmm",
    "to_arviz",
]
