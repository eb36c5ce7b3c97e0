"""What a run keeps of a model of random measures."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.backends import load_backend
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.hmm.tables import Tables, column_shares
from ppl_pos.inference.collapsed.structure import Structure
from ppl_pos.measures.context import OUTCOME, TAG
from ppl_pos.measures.forward_words import draw_words
from ppl_pos.measures.transition_tables import predictive_table
from ppl_pos.runs.fitted.measures_file import describe_sample, read_sample
from ppl_pos.runs.fitted.model import FittedModel, Part, Scored
from ppl_pos.runs.fitted.new_text import NewTextScorer
from ppl_pos.runs.fitted.sample import NO_CODE, Code, Sample

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run
    from ppl_pos.runs.spec import FitSpec


@dataclass(frozen=True, eq=False)
class FittedMeasures(FittedModel):
    sample: Sample
    code: Code | None = None  # of the program, which a saved run lacks
    anchors = paths = ()

    @property
    def left_out(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.sample.structure.left_out

    def with_code(self, spec: "FitSpec", corpus: Corpus) -> "FittedMeasures":
        code = Code(load_backend(spec.backend).program, spec.function())
        sample, program = self.sample, code.bind(corpus, self.sample.structure.num_tags)
        plain = {*sample.tabulated, *sample.general}
        is_alike = {*program.tabulated, *program.general} <= plain <= program.reading
        is_alike &= sample.fingerprint is None or sample.fingerprint == program.fingerprint()
        structure = program.structure
        if not corpus._has_context:
            structure = _with_functions(sample.structure, structure)
        if not (is_alike and structure.is_like(sample.structure)):
            sites = [*(own.site for own in sample.structure.observations), *self.left_out]
            raise InputError(
                "the model does not have the sites that this run was fitted with, or they observe "
                f"other values: {', '.join([*sites, *sample.tabulated, *sample.general])}"
            )
        return FittedMeasures(replace(sample, structure=structure), code)

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """A word keeps the classes that it has in the run."""
        return Tables(
            predictive_table(self.sample.measures.transitions), column_shares(words_by_class)
        )

    def class_bigrams(self, sentences: int) -> sparse.csr_array:
        transitions = self.sample.measures.transitions
        assert transitions.counts is not None
        (keys, customers, _), shape = transitions.counts, (transitions.uniform.size,) * 2
        previous = keys.get(TAG[-1], np.zeros_like(customers))
        return sparse.csr_array((customers, (previous, keys[OUTCOME])), shape, np.int64)

    def scorer(self, corpus: Corpus) -> NewTextScorer:
        return NewTextScorer(self.sample, self.code, corpus)

    def score(self, run: "Run", training: Part, text: Corpus) -> Scored:
        from ppl_pos.inference.collapsed.held_out import NoScoreError  # these need JAX
        from ppl_pos.runs.fitted.as_written import score_as_written
        from ppl_pos.runs.fitted.posterior_predictive import score_as_hmm

        structure, cause = self.sample.structure, NO_CODE
        if self.code and (structure.left_out or (structure.words and structure.words.covariates)):
            try:
                return score_as_written(run, self.sample, self.code, training, text)
            except NoScoreError as error:
                cause = str(error)
        elif not structure.left_out and not (structure.transitions and structure.words):
            cause = "it does not draw both a tag sequence and the words"
        scored = score_as_hmm(run, self.sample, training, text, cause)
        if scored.stand_in:
            message = f"new text is scored by a plain HMM of the run's classes, because {cause}"
            warnings.warn(message, stacklevel=3)
        return scored

    def program(self, lengths: ArrayLike) -> None:
        import numpyro

        from ppl_pos.measures import Emission, TagSequence

        self.sample.warn_of_stand_in("text is generated")
        transitions, emissions, _ = self.sample.measures
        words = Emission(emissions, numpyro.sample("tags", TagSequence(transitions, lengths)))
        words._lengths = np.asarray(lengths)
        numpyro.sample("words", words)

    def replicate(self, classes: NDArray, rng: np.random.Generator) -> NDArray:
        structure, emissions = self.sample.structure, self.sample.measures.emissions
        if not structure.words:
            self.sample.warn_of_stand_in("words are simulated")
        covariates = structure.words.covariates if structure.words else ()
        return np.array(draw_words(emissions.with_covariates(covariates), rng, classes))

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return describe_sample(self.sample, arrays)

    @classmethod
    def rebuild(
        cls,
        description: dict[str, Any],
        arrays: dict[str, Any],
        corpus: Corpus,
        num_tags: int,
        chains: Chains,
    ) -> "FittedMeasures":
        return cls(read_sample(description, arrays, corpus, num_tags, chains))


def _with_functions(saved: Structure, bound: Structure) -> Structure:
    """Give the features of a run from n-grams a program's functions, if they group words alike.

    Such a run numbered their values on a rebuilt text, which it does not keep.
    """
    functions, corpus = {own.site: own.function for own in bound.features}, saved.corpus
    if [level[:2] for level in saved.levels] != [level[:2] for level in bound.levels]:
        return bound
    for own in saved.features:
        if (function := functions.get(own.site)) is None:
            return bound
        if own.values is not None:
            values = [str(function(corpus.vocabulary[word])) for word in corpus.words[own.tokens]]
            pairs = set(zip(values, own.values.tolist(), strict=True))
            if not len(pairs) == len(set(values)) == len(np.unique(own.values)):
                return bound
    features = (replace(own, function=functions[own.site]) for own in saved.features)
    return replace(saved, features=tuple(features))
