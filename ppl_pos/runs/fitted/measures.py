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
from ppl_pos.measures.forward import draw_words
from ppl_pos.measures.predictive import predictive_table
from ppl_pos.runs.fitted.final_draw import NO_CODE, FinalDraw, ProgramCode
from ppl_pos.runs.fitted.measures_file import describe_final_draw, read_final_draw
from ppl_pos.runs.fitted.model import FittedModel, Scored, TrainingPart
from ppl_pos.runs.fitted.new_text import NewTextScorer

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run
    from ppl_pos.runs.spec import FitSpec


@dataclass(frozen=True, eq=False)
class FittedMeasures(FittedModel):
    """The fitted model of a collapsed sampler."""

    final: FinalDraw
    code: ProgramCode | None = None  # of the program, which a saved run lacks
    anchors = paths = ()

    @property
    def left_out(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.final.structure.left_out

    def with_code(self, spec: "FitSpec", corpus: Corpus) -> "FittedMeasures":
        code = ProgramCode(load_backend(spec.backend).program, spec.function())
        final, program = self.final, code.bind(corpus, self.final.structure.num_tags)
        plain = {*final.tabulated, *final.general}
        is_alike = {*program.tabulated, *program.general} <= plain <= program.reading
        is_alike &= final.fingerprint is None or final.fingerprint == program.fingerprint()
        structure = program.structure
        if not corpus._has_context:
            structure = _with_functions(final.structure, structure)
        if not (is_alike and structure.is_like(final.structure)):
            sites = [
                *(observation.site for observation in final.structure.observations),
                *self.left_out,
            ]
            raise InputError(
                "the model does not have the sites that this run was fitted with, or they observe "
                f"other values: {', '.join([*sites, *final.tabulated, *final.general])}"
            )
        return FittedMeasures(replace(final, structure=structure), code)

    def known_words(self, words_by_class: sparse.csr_array) -> Tables:
        """Return tables in which a word keeps the classes that it has in the run."""
        return Tables(
            predictive_table(self.final.measures.transitions), column_shares(words_by_class)
        )

    def class_bigrams(self, sentences: int) -> sparse.csr_array:
        transitions = self.final.measures.transitions
        assert transitions.counts is not None
        (keys, customers, _), shape = transitions.counts, (transitions.uniform.size,) * 2
        previous = keys.get(TAG[-1], np.zeros_like(customers))
        return sparse.csr_array((customers, (previous, keys[OUTCOME])), shape, np.int64)

    def scorer(self, corpus: Corpus) -> NewTextScorer:
        return NewTextScorer(self.final, self.code, corpus)

    def score(self, run: "Run", training: TrainingPart, text: Corpus) -> Scored:
        from ppl_pos.inference.collapsed.held_out import NoScoreError  # these need JAX
        from ppl_pos.runs.fitted.posterior_predictive import score_as_hmm, score_as_written

        structure, cause = self.final.structure, NO_CODE
        if self.code and (structure.left_out or (structure.words and structure.words.covariates)):
            try:
                return score_as_written(run, self.final, self.code, training, text)
            except NoScoreError as error:
                cause = str(error)
        elif not structure.left_out and not (structure.transitions and structure.words):
            cause = "it does not draw both a tag sequence and the words"
        scored = score_as_hmm(run, self.final, training, text, cause)
        if scored.stand_in:
            message = f"new text is scored by a plain HMM of the run's classes, because {cause}"
            warnings.warn(message, stacklevel=3)
        return scored

    def program(self, lengths: ArrayLike) -> None:
        import numpyro

        from ppl_pos.measures import Emission, TagSequence

        self.final.warn_of_stand_in("text is generated")
        transitions, emissions, _ = self.final.measures
        words = Emission(emissions, numpyro.sample("tags", TagSequence(transitions, lengths)))
        words._lengths = np.asarray(lengths)
        numpyro.sample("words", words)

    def replicate(self, classes: NDArray, rng: np.random.Generator) -> NDArray:
        structure, emissions = self.final.structure, self.final.measures.emissions
        if not structure.words:
            self.final.warn_of_stand_in("words are simulated")
        covariates = structure.words.covariates if structure.words else ()
        return np.array(draw_words(emissions.with_covariates(covariates), rng, classes))

    def describe(self, arrays: dict[str, Any]) -> dict[str, Any]:
        return describe_final_draw(self.final, arrays)

    @classmethod
    def rebuild(
        cls,
        description: dict[str, Any],
        arrays: dict[str, Any],
        corpus: Corpus,
        num_tags: int,
        chains: Chains,
    ) -> "FittedMeasures":
        return cls(read_final_draw(description, arrays, corpus, num_tags, chains))


def _with_functions(saved: Structure, bound: Structure) -> Structure:
    """Give the features of a run from n-grams a program's functions, if they group words alike.

    Such a run numbered their values on a rebuilt text, which it does not keep.
    """
    functions, corpus = {f.site: f.function for f in bound.features}, saved.corpus
    if [level[:2] for level in saved.levels] != [level[:2] for level in bound.levels]:
        return bound
    for feature in saved.features:
        if (function := functions.get(feature.site)) is None:
            return bound
        if feature.values is not None:
            values = [
                str(function(corpus.vocabulary[word])) for word in corpus.words[feature.tokens]
            ]
            matched = set(zip(values, feature.values.tolist(), strict=True))
            if not len(matched) == len(set(values)) == len(np.unique(feature.values)):
                return bound
    features = (replace(feature, function=functions[feature.site]) for feature in saved.features)
    return replace(saved, features=tuple(features))
