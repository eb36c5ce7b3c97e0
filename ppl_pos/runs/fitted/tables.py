"""What a run keeps of a model that was fitted as tables, and its form on disk."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.backends import load_backend
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.hmm.forward_backward import sentence_log_likelihoods
from ppl_pos.hmm.scoring import tag_bigrams
from ppl_pos.hmm.tables import Tables
from ppl_pos.measures.word_tables import SiteTable, WordTables
from ppl_pos.runs.fitted.model import FittedModel, Scored, TrainingPart
from ppl_pos.runs.fitted.unseen_file import Unseen, UnseenScores, describe_unseen, rebuild_unseen
from ppl_pos.runtime.checks import ROUNDING, checked_array, checked_entry, require

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run
    from ppl_pos.runs.spec import FitSpec

_LEAST_NOVELTY = 1e-6  # so that context can still give a new word a closed class


class _WordScorer(NamedTuple):
    """The `EmissionScorer` of a table model, which sees nothing but the words."""

    unseen: UnseenScores
    further_sites: tuple[str, ...] = ()

    def of_tokens(self, text: Corpus) -> None:
        """The word is all that these models see."""

    def resampled(self, text: Corpus, hmm: object) -> None:
        """They are hidden Markov models."""


@dataclass(frozen=True, eq=False)
class FittedTables(FittedModel):
    """The fitted model of an estimator, or of a program whose tags are summed out."""

    tables: Tables
    unseen: Unseen = None
    anchors: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        return self.tables.without_dead_ends()

    def class_bigrams(self, sentences: int) -> sparse.csr_array:
        return sparse.csr_array(np.rint(sentences * tag_bigrams(self.tables)).astype(np.int64))

    def scorer(self, corpus: Corpus) -> "_WordScorer":
        """Score unseen words by their features, or else as the rarest words were scored."""
        if self.unseen is not None:
            return _WordScorer(self.unseen)
        rarest = np.flatnonzero(corpus.frequencies == corpus.frequencies.min())
        novelty = np.log(self.tables.emissions[rarest].sum(axis=0) + _LEAST_NOVELTY)
        return _WordScorer(WordTables((SiteTable("words", str, {}, novelty[None]),)))

    def score(self, run: "Run", training: TrainingPart, text: Corpus) -> Scored:
        tables = _smoothed(self.tables, run.corpus, run._class_sizes, text)
        return Scored(sentence_log_likelihoods(tables, text.words, text.lengths)[None, None], False)

    def program(self, lengths: ArrayLike) -> None:
        import numpyro

        from ppl_pos.measures import HiddenMarkov

        transitions, emissions = self.tables.without_dead_ends().normalized()
        # A class that emits nothing is never reached, but its row must still sum to 1.
        words = emissions.toarray().T + 1e-30
        words /= words.sum(axis=1, keepdims=True)
        numpyro.sample("words", HiddenMarkov(np.log(transitions), np.log(words), lengths))

    def replicate(self, classes: NDArray, rng: np.random.Generator) -> NDArray:
        by_tag, words = self.tables.emissions.T.tocsr(), np.empty_like(classes)
        for tag in np.unique(classes):
            row, tokens = by_tag[[tag]], np.flatnonzero(classes == tag)
            words[tokens] = rng.choice(row.indices, len(tokens), p=row.data / row.data.sum())
        return words

    def with_code(self, spec: "FitSpec", corpus: Corpus) -> "FittedTables":
        if spec.kernel is None:
            raise InputError("this run is of an estimator, so it has no use for a model")
        method = "svi" if spec.kernel == "svi" else "lbfgs"  # which decides the precision
        estimator = load_backend(spec.backend).estimator(
            spec.function(), method, corpus, spec.num_tags
        )
        if (theirs := estimator.unseen_words()) is None and self.unseen is None:
            return self
        if self.unseen is None or (unseen := self.unseen.with_code_of(theirs)) is None:
            raise InputError(
                "the model does not have the features or the network that this run was fitted with"
            )
        return replace(self, unseen=unseen)

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        transitions, emissions = self.tables
        arrays["transitions"], arrays["emissions"] = transitions, emissions.data
        arrays["emission_tags"], arrays["emission_starts"] = emissions.indices, emissions.indptr
        unseen = describe_unseen(self.unseen, arrays)
        return {"tables": {**unseen, "anchors": self.anchors, "paths": self.paths}}

    @classmethod
    def rebuild(
        cls,
        description: dict[str, Any],
        arrays: dict[str, Any],
        corpus: Corpus,
        num_tags: int,
        chains: Chains,
    ) -> "FittedTables":
        entry = description["tables"]
        anchors, paths = (
            checked_entry(entry, key, tuple[str, ...]) for key in ("anchors", "paths")
        )
        require(
            {len(anchors), len(paths)} <= {0, num_tags}
            and all(word in corpus._ids for word in anchors)
            and set("".join(paths)) <= {"0", "1"},
            "its anchors or paths do not fit its classes",
        )
        emissions = _read_emissions(arrays, len(corpus.vocabulary), num_tags)
        require(emissions.sum(axis=0)[chains.classes[chains.chosen]].all(), "a class has no words")
        tables = Tables(_read_transitions(arrays, corpus, num_tags), emissions)
        return cls(tables, rebuild_unseen(entry, arrays, corpus, num_tags), anchors, paths)


def _smoothed(tables: Tables, corpus: Corpus, class_sizes: NDArray, text: Corpus) -> Tables:
    """Smooth a point estimate for unseen events, with a row for each of the text's words.

    Each tag gets one more transition, spread evenly. It gives unseen words what it gave to the
    words that occur once, and half a token more (Good 1953).
    """
    transitions, emissions = tables.normalized()
    symbols, ids = len(transitions), corpus._ids_of(text.vocabulary)
    sizes = np.append(class_sizes, corpus._num_sentences)
    transitions = (sizes[:, None] * transitions + 1 / symbols) / (sizes[:, None] + 1)
    once = emissions[np.flatnonzero(corpus.frequencies == 1)].sum(axis=0)
    novelty = np.where(emissions.sum(axis=0) > 0, (sizes[:-1] * once + 0.5) / (sizes[:-1] + 1), 1.0)
    rows = sparse.vstack([emissions * (1 - novelty), sparse.csr_array(novelty[None])], "csr")
    return Tables(transitions, rows[ids])  # the last row is that of -1


def _read_transitions(arrays: dict[str, Any], corpus: Corpus, num_tags: int) -> NDArray:
    axes = max(np.ndim(arrays.get("transitions", 0)), 2) if corpus._has_context else 2
    table = checked_array(arrays, "transitions", float, (num_tags + 1,) * axes, 0, 1 + ROUNDING)
    require(np.allclose(table.sum(axis=-1), 1, atol=ROUNDING), "'transitions' do not sum to 1")
    return table


def _read_emissions(arrays: dict[str, Any], num_words: int, num_tags: int) -> sparse.csr_array:
    """Read the emissions. A class's may sum to less than 1, if a dictionary took words from it."""
    shares = checked_array(arrays, "emissions", float, (None,), 0, 1 + ROUNDING)
    tags = checked_array(arrays, "emission_tags", np.int32, shares.shape, 0, num_tags - 1)
    starts = checked_array(arrays, "emission_starts", np.int64, (num_words + 1,), 0, len(tags))
    require(
        (starts[0], starts[-1]) == (0, len(tags)) and np.all(np.diff(starts) > 0),
        "'emission_starts' does not give each word its tags",
    )
    emissions = sparse.csr_array((shares, tags, starts), (num_words, num_tags))
    require(
        emissions.sorted_indices().has_canonical_format  # no tag twice
        and emissions.sum(axis=1).all()
        and emissions.sum(axis=0, dtype=float).max() <= 1 + ROUNDING,
        "'emissions' are not probabilities of the words",
    )
    return emissions
