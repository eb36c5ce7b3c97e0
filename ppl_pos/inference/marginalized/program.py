"""What an optimizer needs of a program whose tags are summed out, under either library."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Features
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.estimators.problem import Problem
from ppl_pos.hmm import forward_backward
from ppl_pos.hmm.tables import Tables, count_events
from ppl_pos.hmm.unseen_words import WordFeatures, WordNetwork, template_weights
from ppl_pos.inference.marginalized.optimizers import Objective, first_point
from ppl_pos.inference.traces import Trace, is_sampled, sites_of_kind
from ppl_pos.measures.multinomials import LogLinear
from ppl_pos.measures.token_sites import MarginalizedSite, require_normalized, tables_of

SUPPORTED = (
    "Supported are one HiddenMarkov that observes the corpus, continuous latent sites, params, "
    "factors and other observed sites"
)


class MarginalizedProgram(Objective):
    """The objective of a program with a `HiddenMarkov`.

    Its tables are the log transitions and the [tags, word types] log emissions.
    """

    model: Callable[[], None]
    params: list[str]

    def __init__(self, corpus: Corpus, allowed: NDArray | None) -> None:
        """allowed: [word types, tags]. The sum is over the taggings that it allows."""
        self.corpus, self._allowed = corpus, allowed

    @abstractmethod
    def constrain(self, point: NDArray) -> dict[str, Any]:
        """Return the latent sites and params on their own scales, and the deterministic sites."""

    @abstractmethod
    def log_priors(self, point: NDArray) -> dict[str, Any]:
        """Return the log density of each latent site."""

    @abstractmethod
    def point_of(self, sites: Mapping[str, NDArray]) -> NDArray:
        """Return the point of some sites on their own scales, for a program without params."""

    @abstractmethod
    def emission_weights(self, point: NDArray) -> tuple[list[NDArray], NDArray]:
        """Return the weights of each measure in the log-linear emissions, and [tags] log Z."""

    def tables(self, point: NDArray) -> tuple[float, Tables]:
        """Return the log prior, and the model's tables."""
        log_prior, transitions, emissions = self.log_tables(point)
        return float(log_prior), tables_of(transitions, emissions, self._allowed)

    def expect(self, point: NDArray) -> tuple[float, tuple[NDArray, ...]]:
        log_prior, tables = self.tables(point)
        log_likelihood, counts = forward_backward.expect(
            tables, self.corpus.words, self.corpus.lengths
        )
        return log_prior + log_likelihood, _dense(counts)

    def start(self, problem: Problem) -> NDArray[np.float64]:
        """Return a start near the origin, or where the problem's first tags are most probable."""
        if problem.start is None:
            return first_point(self, problem)
        counts = count_events(problem.corpus, problem.start, problem.num_tags, self.reach)
        return first_point(self, problem, _dense(counts))

    def unseen_words(self, point: NDArray) -> WordFeatures | WordNetwork | None:
        """Return what scores a word that the text lacks, if the emissions read words at all."""
        if not self.reads_words:
            return None
        levels, log_normalizers = self.emission_weights(point)
        frequencies, templates = self.corpus.frequencies, []
        rarest = np.flatnonzero(frequencies == frequencies.min())
        for blocks, weights in zip(self.emission_features.values(), levels, strict=True):
            # A base's weights can be shared by all tags.
            shape = len(weights), len(log_normalizers)
            weights = np.broadcast_to(weights.reshape(len(weights), -1), shape)
            templates += template_weights(blocks, weights, rarest)
        return WordFeatures(tuple(templates), log_normalizers) if templates else None

    def probe(self) -> list[float]:
        """Return the program's densities at one arbitrary point, which tell it from another."""
        point = np.random.default_rng(0).normal(size=self.origin.shape)
        log_prior, (transitions, emissions) = self.tables(point)
        return [log_prior, float(np.sum(transitions**2)), float(np.sum(emissions.data**2))]

    def _read(self, trace: Trace, num_tags: int) -> None:
        words, *others = sites_of_kind(trace, MarginalizedSite, SUPPORTED)
        if others:
            raise unsupported(f"site '{others[0]['name']}' is a second HiddenMarkov")
        self._words_site, (transitions, emissions) = words["name"], words["fn"]._logs
        if (
            is_sampled(words["value"])
            or not np.array_equal(words["value"], self.corpus.words)
            or not np.array_equal(words["fn"]._lengths, self.corpus.lengths)
            or emissions.shape[1] != len(self.corpus.vocabulary)
        ):
            raise unsupported(f"site '{words['name']}' must emit the words of its corpus")
        if len(emissions) != num_tags:
            raise unsupported(
                f"the program has {len(emissions)} tags, but was asked for {num_tags}"
            )
        self.transition_features = _features_of(words["fn"]._transitions)
        self.emission_features = _features_of(words["fn"]._emissions)
        outcomes = getattr(words["fn"]._emissions, "outcomes", ())
        self.reads_words = tuple(outcomes) == self.corpus.vocabulary
        self.reach = transitions.ndim - 1

    def _check_origin(self) -> None:
        if not self.origin.size:
            raise unsupported("the program has no latent site or param to fit")
        _, *log_tables = self.log_tables(self.origin)
        for name, table in zip(("transitions", "emissions"), log_tables, strict=True):
            require_normalized(name, table)


def _dense(counts: Tables) -> tuple[NDArray, ...]:
    return counts.transitions, np.ascontiguousarray(counts.emissions.toarray().T)


def _features_of(measure: object) -> dict[str, tuple[Features, ...]]:
    """Return a log-linear measure's features, by the name of the site that holds their weights."""
    return {m.site: m.blocks for m in measure.chain} if isinstance(measure, LogLinear) else {}


def unsupported(fault: str) -> InputError:
    return UnsupportedProgramError(f"{fault}. {SUPPORTED}")
