"""The estimators by name. Each is imported when it is asked for, so that listing them is quick."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple


class Method(NamedTuple):
    function: str  # in the module of the same name
    arguments: dict[str, Any]
    iterations: int  # by default
    climbs: bool  # whether it improves on a start, so that seeds and initializers matter
    description: str

    def load(self, **options: Any) -> Callable:
        """A function from a `Problem` to an `Estimate`."""
        module = import_module(f"ppl_pos.estimators.{self.function}")
        return partial(getattr(module, self.function), **self.arguments, **options)


METHODS = {
    "baum-welch": Method("baum_welch", {}, 500, True, "Bigram HMM of highest likelihood, by EM"),
    "anchor": Method("anchor", {}, 1, False, "Anchor HMM, by the method of moments"),
    "anchor-features": Method("anchor", {"spelling": True}, 1, False, "Anchor HMM with spelling"),
    "brown": Method("brown", {}, 10, False, "Brown clustering, with bit-string paths"),
    "exchange": Method("exchange", {}, 200, True, "Exchange clustering, as in mkcls"),
    "ngram-hmm": Method("ngram_hmm", {}, 500, True, "Bigram HMM from n-gram counts alone"),
}

PROGRAM_ITERATIONS = {"lbfgs": 500, "em": 100, "svi": 1000, "nuts": 200}
"""The ways to fit a program whose tags are summed out, and their iterations by default."""

FROM_COUNTS = tuple(name for name in METHODS if name != "baum-welch")
"""Those that need no text."""

INITIALIZERS = ("frequency", "random", "merging", *METHODS, "feature-hmm")
