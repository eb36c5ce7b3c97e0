"""Handlers that change what a `HiddenMarkov` sums over: fewer sentences, or fewer taggings."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pyro.poutine.messenger import Messenger

from ppl_pos.errors import InputError
from ppl_pos.pyro.distributions import HiddenMarkov
from ppl_pos.pyro.tensors import as_ids, new_generator


def minibatch(model: Callable, tokens: int = 10_000) -> Callable:
    """Wrap a model so that each call observes only a random sample of the sentences.

    The site is scaled up, so the log density and its gradient are unbiased.

    Args:
        model: A Pyro program with a `HiddenMarkov` site.
        tokens: Roughly how many tokens to observe in each call.

    Examples:
        >>> import pyro
        >>> from ppl_pos import Corpus
        >>> from ppl_pos.models import feature_hmm
        >>> from ppl_pos.pyro import minibatch
        >>> corpus = Corpus.from_sentences([["the", "dog"]] * 50)
        >>> trace = pyro.poutine.trace(minibatch(feature_hmm, tokens=10)).get_trace(corpus, 2)
        >>> len(trace.nodes["words"]["value"])
        10
    """
    if tokens < 1:
        raise InputError(f"a minibatch needs at least one token, not {tokens}")
    return _Minibatch(tokens)(model)


class _Minibatch(Messenger):
    def __init__(self, tokens: int) -> None:
        self._tokens = tokens

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        if not (isinstance(site["fn"], HiddenMarkov) and site["is_observed"]):
            return
        lengths = site["fn"]._lengths
        count = max(1, round(self._tokens / lengths.mean()))
        if count < len(lengths):
            chosen = np.zeros(len(lengths), bool)
            chosen[new_generator().choice(len(lengths), count, replace=False)] = True
            site["value"] = torch.from_numpy(as_ids(site["value"])[np.repeat(chosen, lengths)])
            site["fn"] = batch = copy.copy(site["fn"])
            batch._lengths, batch._event_shape = lengths[chosen], site["value"].shape
            site["scale"] = site["scale"] * len(lengths) / count


class Restricted(Messenger):
    """A handler that sums only over the taggings which a dictionary allows."""

    def __init__(self, allowed: NDArray | None) -> None:
        self._allowed = allowed

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        if isinstance(site["fn"], HiddenMarkov):
            site["fn"] = copy.copy(site["fn"])
            site["fn"]._allowed = self._allowed
            if isinstance(site["value"], np.ndarray):  # which Pyro's NUTS cannot observe
                site["value"] = torch.from_numpy(site["value"])
