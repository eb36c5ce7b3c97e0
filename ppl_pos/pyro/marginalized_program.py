"""A Pyro program whose tags are summed out, as a differentiable function of its other sites."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import pyro
import torch
from numpy.typing import NDArray
from pyro.params import param_with_module_name
from pyro.poutine.messenger import Messenger
from torch import nn
from torch.distributions import biject_to

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork
from ppl_pos.inference.marginalized.program import SUPPORTED, MarginalizedProgram, unsupported
from ppl_pos.inference.traces import TRACING, Site, Trace, check_any_site, underlying
from ppl_pos.measures.token_sites import MarginalizedSite, TagsSite
from ppl_pos.pyro.distributions import Restricted
from ppl_pos.pyro.networks import CharacterNetwork, Neural, SpellingNetwork, word_scores
from ppl_pos.pyro.tensors import as_array
from ppl_pos.pyro.tracing import free_form, log_densities, run, zero_tags


@contextmanager
def isolated(seed: int, dtype: torch.dtype, device: torch.device | None = None) -> Iterator[None]:
    """Give a chain its own params, seed, dtype and device, which Pyro and torch keep global."""
    store = pyro.get_param_store()
    with TRACING, torch.random.fork_rng(), store.scope(), pyro.validation_enabled(False):
        before = torch.get_default_dtype()
        torch.manual_seed(seed)
        torch.set_default_dtype(dtype)
        try:
            with device or nullcontext():
                yield
        finally:
            torch.set_default_dtype(before)


def find_hidden_markov(model: Callable, corpus: Corpus, num_tags: int) -> tuple[str, int] | None:
    """Return the usual optimizer and the number of tags, if the program has a `HiddenMarkov`."""

    def fill(site: Site) -> torch.Tensor | None:
        if site["type"] != "sample" or site["value"] is not None:
            return None
        if isinstance(site["fn"], TagsSite):
            return zero_tags(site["fn"])
        form = free_form(site)  # an improper prior cannot be drawn from
        return form and form[0](torch.zeros(form[1]))

    networks = _PrivateNetworks()
    with isolated(0, torch.get_default_dtype()):
        trace = run(networks(partial(model, corpus, num_tags)), fill)
    sites = [fn for fn in map(underlying, trace.values()) if isinstance(fn, MarginalizedSite)]
    return ("svi" if networks.modules else "lbfgs", sites[0]._logs[1].shape[0]) if sites else None


class PyroMarginalized(MarginalizedProgram):
    """A Pyro program with a `HiddenMarkov`, as a function of one vector of its other sites.

    Build and use it within one `isolated`. A point is copied into the tensors of `leaves`.
    """

    def __init__(
        self, model: Callable, corpus: Corpus, num_tags: int, allowed: NDArray | None = None
    ) -> None:
        super().__init__(corpus, allowed)
        self._networks = _PrivateNetworks()
        self.model = self._networks(Restricted(allowed)(partial(model, corpus, num_tags)))
        self.latent: dict[str, torch.Tensor] = {}
        trace = self._trace()
        self._read(trace, num_tags)
        stored = dict(pyro.get_param_store().named_parameters())
        self.params = [name for name in trace if name in stored]
        self.leaves = self.latent | {name: stored[name] for name in self.params}
        self.origin = self.ravel(self.leaves)
        self._check_origin()

    def ravel(self, values: dict[str, torch.Tensor]) -> NDArray[np.float64]:
        return np.concatenate([[], *(as_array(values[name]).ravel() for name in self.leaves)])

    def load(self, point: NDArray) -> None:
        parts = np.split(point, np.cumsum([leaf.numel() for leaf in self.leaves.values()]))
        for leaf, part in zip(self.leaves.values(), parts, strict=False):
            leaf.data.copy_(torch.as_tensor(part).view_as(leaf))

    def train(self, on: bool) -> None:
        """Switch dropout and the like on or off. They are for stochastic steps alone."""
        for module in self._networks.modules.values():
            module.train(on)

    def buffers(self) -> list[torch.Tensor]:
        """Return what the networks learn besides their weights, such as a batch norm's means."""
        return [buffer for module in self._networks.modules.values() for buffer in module.buffers()]

    def log_joint(self, point: NDArray) -> tuple[float, NDArray]:
        log_prior, words = self._terms(point)
        return self._with_gradient(log_prior + words.log_prob(self.corpus.words))

    def expected_log_joint(self, point: NDArray, counts: tuple) -> tuple[float, NDArray]:
        total, words = self._terms(point)
        for array, table in zip(counts, words._logs, strict=True):
            count = torch.as_tensor(array).to(table)
            total = total + (count * table.where(count > 0, 0.0)).sum(dtype=torch.float64)
        return self._with_gradient(total)

    def log_tables(self, point: NDArray) -> tuple[NDArray, ...]:
        log_prior, words = self._terms(point)
        return tuple(as_array(table).copy() for table in (log_prior, *words._logs))

    def constrain(self, point: NDArray) -> dict[str, NDArray]:
        """Return the sites' values, without the emission network's weights: a run has one copy."""
        self.load(point)
        trace = self._trace()
        emissions, hidden = trace[self._words_site]["fn"]._emissions, set()
        if isinstance(emissions, Neural):
            names = dict(emissions.network.named_parameters())
            hidden = {param_with_module_name(emissions.name, name) for name in names}
        return {
            name: as_array(site["value"]).copy()
            for name, site in trace.items()
            if (name in self.leaves and name not in hidden) or site["type"] == "deterministic"
        }

    def log_priors(self, point: NDArray) -> dict[str, NDArray]:
        self.load(point)
        latent = {name: site for name, site in self._trace().items() if name in self.latent}
        return {name: as_array(density.sum()) for name, density in log_densities(latent).items()}

    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        free = {}

        def fill(site: Site) -> torch.Tensor | None:
            if (name := site["name"]) not in self.latent:
                return None
            value = torch.as_tensor(sites[name]).to(self.latent[name])
            free[name] = biject_to(site["fn"].support).inv(value)
            return value

        run(self.model, fill)
        return self.ravel(free)

    def emission_weights(self, point: NDArray) -> tuple[list[NDArray], NDArray]:
        emissions = self.emissions(point)
        weights = [as_array(measure.weights).copy() for measure in emissions.chain]
        return weights, as_array(emissions.scores.logsumexp(-1))

    def unseen_words(self, point: NDArray) -> WordFeatures | WordNetwork | None:
        emissions, corpus = self.emissions(point), self.corpus
        if not isinstance(emissions, Neural):
            return super().unseen_words(point)
        if emissions.corpus.vocabulary != corpus.vocabulary:  # it reads some function of the words
            scorer = None
        else:
            scorer = partial(word_scores, emissions.network, corpus)
        rarest = np.flatnonzero(corpus.frequencies == corpus.frequencies.min())
        return WordNetwork(
            {
                name: as_array(value).copy()
                for name, value in emissions.network.state_dict().items()
            },
            built_in=bool(scorer)
            and type(emissions.network) in (CharacterNetwork, SpellingNetwork),
            scorer=scorer,
            typical=as_array(emissions.scores)[:, rarest].mean(axis=1, dtype=float),
            log_normalizers=as_array(emissions.log_weights.logsumexp(-1)).astype(float),
        )

    def emissions(self, point: NDArray) -> Any:
        """Return the emissions that the program gave its `HiddenMarkov`."""
        return self._terms(point)[1]._emissions

    def _terms(self, point: NDArray) -> tuple[torch.Tensor, Any]:
        """Return the log density of all other sites, and the distribution of the words."""
        self.load(point)
        trace = self._trace()
        log_prior = sum(map(torch.sum, log_densities(trace).values()), torch.zeros(()))
        return log_prior, trace[self._words_site]["fn"]

    def _with_gradient(self, value: torch.Tensor) -> tuple[float, NDArray]:
        gradients = torch.autograd.grad(value, [*self.leaves.values()], materialize_grads=True)
        return value.item(), self.ravel(dict(zip(self.leaves, gradients, strict=True)))

    def _trace(self) -> Trace:
        def fill(site: Site) -> torch.Tensor | None:
            check_any_site(site, SUPPORTED)
            if site["type"] != "sample" or site["value"] is not None:
                return None
            if (form := free_form(site)) is None:
                raise unsupported(f"site '{site['name']}' is discrete and not observed")
            if site["name"] not in self.latent:
                self.latent[site["name"]] = torch.zeros(form[1], requires_grad=True)
            return form[0](self.latent[site["name"]])

        return run(self.model, fill)


class _PrivateNetworks(Messenger):
    """Builds each network of `neural` once, or copies it, so that the user's stays as it is."""

    def __init__(self) -> None:
        self.modules: dict[str, nn.Module] = {}

    def _pyro_network(self, site: dict[str, Any]) -> None:
        if site["name"] not in self.modules:
            module = copy.deepcopy(site["fn"](*site["args"]))
            here = torch.empty(0)
            self.modules[site["name"]] = module.to(here.device, here.dtype).eval()
        site["value"], site["done"] = self.modules[site["name"]], True
