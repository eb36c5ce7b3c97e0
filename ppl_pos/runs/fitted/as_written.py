"""Scoring new sentences under a program that is more than a hidden Markov model of its classes."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.type_tags import has_one_tag_per_word
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.hashed.scoring import SentenceScorer
from ppl_pos.inference.collapsed.held_out import HeldOut, NoScoreError, with_text
from ppl_pos.inference.collapsed.latent import LatentStructure, flattened
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.runs.fitted.giving_away import check_contexts, source_of
from ppl_pos.runs.fitted.model import Scored, TrainingPart
from ppl_pos.runs.fitted.posterior_predictive import (
    SETTLING_SWEEPS,
    hyperparameter_draws,
    moves_of_run,
)
from ppl_pos.runs.fitted.resampling import last_layers, padded_point, sweeps
from ppl_pos.runs.fitted.sample import FinalDraw, ProgramCode
from ppl_pos.runtime.display import storable_name
from ppl_pos.runtime.threads import cores, in_threads

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run


def score_as_written(
    run: "Run", final: FinalDraw, code: ProgramCode, training: TrainingPart, text: Corpus
) -> Scored:
    """Continue each chain on the training sentences, and filter the text after each sweep.

    Raises NoScoreError if the program gives new words no probability.
    """
    corpus, bind = run.corpus, partial(_bound, code, final.structure.num_tags)
    program = fitted = bind(corpus)
    if len(training.tokens) == len(corpus.words):
        longer, is_held = with_text(corpus, text)
        program = bind(longer)
    else:
        is_held = ~np.isin(np.cumsum(corpus.lengths) - 1, training.tokens)
    held = HeldOut(program.latent, is_held)
    new_sampler = partial(
        HashedSampler, held.training, program.structure, _moves_as_written(run, held)
    )
    scorer = SentenceScorer(held, (first := new_sampler()).layout, program.parents_of_prior)
    levels = (level for site in scorer.scored for level in held.sites[site].measure.hierarchy)
    has_covariates = any(level.covariates for level in levels)
    if has_covariates or len(scorer.scored) > 2 or scorer.plain or not held.ending:
        anywhere = _parents_at(fitted, fitted.any_point(np.random.default_rng(0)))
        check_contexts(bind, anywhere, corpus, scorer.scored)

    chains = range(len(final.ends))
    parameters = [padded_point(program, _last_parents(run, fitted, chain)) for chain in chains]
    priors = [scorer.priors({n: program.prior_of(n, x) for n in scorer.plain}) for x in parameters]

    def score_chain(chain: int, check_cancelled: Callable[[], None]) -> list[NDArray]:
        sampler = first if chain == 0 else new_sampler()
        rng = np.random.default_rng([run._spec.seed, chain])
        sampler.frozen = held.is_new[:-1] | bool(program.general)
        tags, given = _last_state(run, final, held.training, chain, training, rng)
        picks = hyperparameter_draws(final, len(tags))
        hyperparameters = program.latent.hyperparameters_from(
            final.hyperparameters_at(chain, picks)
        )
        hyperparameters, scores = (
            np.broadcast_to(hyperparameters, (len(picks), *hyperparameters.shape[-2:])),
            [],
        )
        for number, seating in enumerate(
            sweeps(
                sampler, program, parameters[chain], tags, given, hyperparameters, rng, reseat=True
            )
        ):
            check_cancelled()
            if number >= SETTLING_SWEEPS:
                seated = sampler.chain(seating, hyperparameters[number], int(rng.integers(2**63)))
                scores.append(scorer.log_probabilities(seated, priors[chain]))
        return scores

    scored = {*scorer.scored, *(held.latent.layers[number].name for number in scorer.read)}
    sites = [*held.sites, *program.held, *sorted(program.reading)]
    return Scored(
        np.array(in_threads(len(chains), score_chain, cores())),
        scorer.spells,
        left_out=tuple(name for name in dict.fromkeys(sites) if name not in scored),
        given=tuple(
            name
            for name in corpus._covariates
            if has_covariates and source_of(corpus, name) == "annotation"
        ),
    )


def _bound(code: ProgramCode, num_tags: int, corpus: Corpus) -> BoundProgram:
    """Bind the program to a text, or raise NoScoreError if it does not work on that text."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            program = code.bind(corpus, num_tags)
    except Exception as error:  # its data may be made for the training text alone
        raise NoScoreError(f"it fails on a longer text with {error!r}") from error
    if not program.latent.corpus._has_words_of(corpus):
        raise NoScoreError("it does not tag a text that is added to its corpus")
    return program


def _moves_as_written(run: "Run", held: HeldOut) -> KernelConfig:
    moves = moves_of_run(run, "its program is more than a hidden Markov model")
    by_word = moves.one_tag_per_word and held.training.can_tie_words
    by_word = by_word and all(has_one_tag_per_word(run.corpus, tags) for tags in run.chain_classes)
    return KernelConfig(by_word, dictionary=moves.dictionary or run._spec.dictionary)


def _last_parents(run: "Run", program: BoundProgram, chain: int) -> dict[str, NDArray]:
    """Return the unconstrained values of the sites that the plain sites of layers depend on."""
    if not program.parents:
        return {}
    draws = run._posterior["posterior"].data_vars
    parameters = program.point_of(
        {n: draws[storable_name(n)][chain, -1].to_numpy() for n in program.shapes}
    )
    return _parents_at(program, parameters)


def _parents_at(program: BoundProgram, parameters: NDArray) -> dict[str, NDArray]:
    return {n: parameters[program.slices[n]].reshape(program.shapes[n]) for n in program.parents}


def _last_state(
    run: "Run",
    final: FinalDraw,
    latent: LatentStructure,
    chain: int,
    training: TrainingPart,
    rng: np.random.Generator,
) -> tuple[NDArray, dict[int, NDArray]]:
    """Return the [training tokens] classes under the chain's own numbers, and its layers."""
    given = last_layers(final.ends[chain], latent, rng)
    if all(number in given for number in latent.class_layers):
        values = (given.get(n, np.zeros(layer.size)) for n, layer in enumerate(latent.layers))
        return latent.classes.at(flattened(values)), given
    return final.ends[chain].numbers[run.chain_classes[chain]][training.tokens], given
