"""Scoring new sentences under further draws of a sampler's chains.

`score_as_hmm` uses the forward algorithm. `score_as_written` uses a particle filter, for a
program that is more than a hidden Markov model of its classes.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray

from ppl_pos.catalogue import KERNELS
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.type_tags import has_one_tag_per_word
from ppl_pos.hmm.beam import log_probabilities
from ppl_pos.inference.collapsed.blocks import Partition
from ppl_pos.inference.collapsed.hashed.sampler import HashedSampler
from ppl_pos.inference.collapsed.hashed.scoring import SentenceScorer
from ppl_pos.inference.collapsed.held_out import HeldOut, NoScoreError, with_text
from ppl_pos.inference.collapsed.latent import LatentStructure, flattened
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram, Terms
from ppl_pos.inference.collapsed.programs.numpyro_program import Program
from ppl_pos.inference.collapsed.samplers import fit_measures, further_draws, sampler_of
from ppl_pos.inference.collapsed.schedule import KernelConfig
from ppl_pos.inference.collapsed.structure import Measures, Structure
from ppl_pos.inference.mcmc_adapter import kernel_config_of
from ppl_pos.inference.traces import TRACING, Values
from ppl_pos.measures.context import COVARIATE, MARK, OUTCOME, TAG, Context, ranks
from ppl_pos.measures.hierarchy import PitmanYor, Spelled
from ppl_pos.measures.predictive import (
    log_predictive,
    log_spelling,
    novelty,
    predictive_table,
    unseen_share,
)
from ppl_pos.runs.fitted.final_draw import FinalDraw, ProgramCode
from ppl_pos.runs.fitted.leakage import check_contexts, given_away, source_of
from ppl_pos.runs.fitted.model import Scored, TrainingPart
from ppl_pos.runs.fitted.resampling import last_layers, padded_point, sweeps
from ppl_pos.runtime.arrays import counting, first_of_each
from ppl_pos.runtime.bridge import on_cpu
from ppl_pos.runtime.display import storable_name
from ppl_pos.runtime.threads import cores, in_threads
from ppl_pos.runtime.user_code import takes

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run
    from ppl_pos.runs.spec import FitSpec

SETTLING_SWEEPS = 10  # in which rare words forget any sentences that were taken away
_DRAWS, _MOST_DRAWS = 8, 100
_DRAWN_TOKENS = 4_000  # a shorter text has a vaguer posterior, and draws to spare


def score_as_hmm(
    run: "Run", final: FinalDraw, training: TrainingPart, text: Corpus, cause: str
) -> Scored:
    """Score sentences by the forward algorithm, under further draws of each chain.

    cause: why this has to do, for the case that the program is more than this HMM.
    """
    structure, corpus = final.structure, run.corpus
    covariates = structure.words.covariates if structure.words else ()
    sources = {c.name: c.name and source_of(corpus, c.name) for c in covariates}
    for name in (name for name, source in sources.items() if source == "word"):
        raise given_away(final.measures.emissions.name, f"the covariate '{name}'")

    def score_chain(chain: int, check_cancelled: Callable[[], None]) -> list[NDArray]:
        scores = []
        for score in _log_sentences(run, final, *training, chain, text):
            check_cancelled()
            scores += [] if score is None else [score]
        return scores

    count = len(run.chain_classes) if corpus._has_context else 1  # n-grams leave one draw
    others = [*(feature.site for feature in structure.features), *structure.left_out]
    is_whole = structure.transitions and structure.words and None not in sources
    return Scored(
        np.array(in_threads(count, score_chain, cores())),
        isinstance(final.measures.emissions.root_base, Spelled),
        left_out=tuple(dict.fromkeys([*others, *final.tabulated, *final.general])),
        given=tuple(name for name, source in sources.items() if name and source == "annotation"),
        stand_in="" if is_whole else cause,
    )


def hyperparameter_draws(final: FinalDraw, num_tokens: int) -> NDArray[np.int64]:
    """Return for each further sweep the saved draw whose hyperparameters it takes."""
    count = SETTLING_SWEEPS + min(max(_DRAWN_TOKENS // num_tokens, _DRAWS), _MOST_DRAWS)
    return np.linspace(final.num_draws // 2, final.num_draws - 1, count).round().astype(int)


def _log_sentences(
    run: "Run",
    final: FinalDraw,
    part: Corpus,
    tokens: NDArray,
    chain: int,
    text: Corpus,
) -> Iterator[NDArray | None]:
    """Yield [sentences] log p(sentence) after each sweep, or None while the chain settles.

    part: the training sentences to go on with. tokens: their places in the whole.
    """
    structure, draws = _continue_chain(run, final, part, tokens, chain)
    contexts = _covariates(structure, run.corpus if structure is final.structure else part, text)
    rows = ranks([text.words, *contexts.values()])
    first = first_of_each(rows)
    contexts = {name: ids[first] for name, ids in contexts.items()}
    words = [text.vocabulary[word] for word in text.words[first]]
    for measures in draws:
        if measures is None:
            yield None
            continue
        base = _log_base(measures.emissions, part, words, run._spec.num_tags)
        emissions = _log_emissions(
            measures.emissions, contexts | {OUTCOME: part._ids_of(words)}, base
        )
        yield log_probabilities(
            predictive_table(measures.transitions), emissions, rows, text.lengths
        )


def _continue_chain(
    run: "Run", final: FinalDraw, part: Corpus, tokens: NDArray, chain: int
) -> tuple[Structure, Iterator[Measures | None]]:
    """Continue a chain, with the run's own kernel if possible.

    Returns the structure that numbers the draws' covariates, and the draws.
    """
    if not run.corpus._has_context:  # there is no text to go on with
        return final.structure, iter([final.measures])
    spec, cause = run._spec, "a saved run does not store its code"
    if spec.code.kernel and not kernel_config_of(kernel := _users_kernel(spec)):
        cause = "only NumPyro's kernels can be started again"
        try:
            if spec.backend == "numpyro":
                return _draws_of_users_kernel(kernel, run, final, part, tokens, chain)
        except (ValueError, TypeError, LookupError) as error:  # as with data for the whole text
            cause = f"it fails with {error!r}"
    config = config_of_run(run, cause)
    return final.structure, _draws_of_built_in_kernel(run, final, part, tokens, chain, config)


def config_of_run(run: "Run", cause: str) -> KernelConfig:
    """Return the options of the run's kernel, or warn and return the nearest built-in ones.

    cause: why a user's kernel cannot be used, for the warning.
    """
    spec = run._spec
    if spec.code.kernel and (config := kernel_config_of(_users_kernel(spec))):
        return config
    by_word = spec.method.one_tag_per_word
    if spec.code.kernel or spec.kernel not in KERNELS:
        warnings.warn(
            f"the run cannot go on with its own kernel, {spec.kernel}, because {cause}. Its "
            "sentences are scored after built-in sweeps instead",
            stacklevel=2,
        )
        by_word = by_word if spec.inner_kernel else _never_split_a_word(run)
    return KernelConfig(by_word, approximate=spec.approximate)


def _users_kernel(spec: "FitSpec") -> Any:
    """Build the user's kernel, which is to stay with the classes that it found."""
    assert spec.code.kernel
    options = {"anneal": False} if takes(spec.code.kernel, "anneal") else {}
    spec = replace(spec, init=None) if spec.code.rerun else spec  # its kernel has its start
    return spec.build_kernel(spec.function(), **options)


def _never_split_a_word(run: "Run") -> bool:
    """Tell whether all tokens of each word had one tag, in all the draws that were counted."""
    corpus, (classes, _, shares, _) = run.corpus, run._chains
    if shares is not None and (shares != shares[first_of_each(corpus.words)[corpus.words]]).nnz:
        return False
    return all(has_one_tag_per_word(corpus, tags) for tags in classes)


def _draws_of_built_in_kernel(
    run: "Run", final: FinalDraw, part: Corpus, tokens: NDArray, chain: int, config: KernelConfig
) -> Iterator[Measures | None]:
    """Continue a chain from its classes, through its saved hyperparameters.

    Tabulated sites keep their last table. Others need their code, so they fix the tags.
    """
    numbers, table, _ = final.ends[chain]
    tags = numbers[run._chains.classes[chain]]
    structure, units = final.structure.of_part(part, tokens)
    by_word = config.one_tag_per_word and has_one_tag_per_word(run.corpus, tags)
    listed = config.dictionary or run._spec.dictionary
    dictionary = {word: ids for word, ids in listed.items() if word in part._ids}
    config = KernelConfig(by_word, approximate=config.approximate, dictionary=dictionary)
    sampler = sampler_of(structure, config)
    table = None if table is None else table[units]
    if final.general or structure.left_out:
        is_current = tags[tokens][structure.first_tokens, None] == np.arange(run._spec.num_tags)
        table = np.where(is_current, np.float32(0), np.float32(-np.inf))
    tabulated = {}
    if table is not None:
        tabulated[0] = Partition(sampler.rows[0]).total(table, counting(len(table)))
    picks = hyperparameter_draws(final, len(tokens))
    hyperparameters = structure.hyperparameters_from(final.hyperparameters_at(chain, picks))
    hyperparameters = np.broadcast_to(hyperparameters, (len(picks), structure.num_hyper_groups, 2))
    rng = np.random.default_rng([run._spec.seed, chain])
    return further_draws(sampler, tags[tokens], tabulated, hyperparameters, SETTLING_SWEEPS, rng)


def _draws_of_users_kernel(
    kernel: Any,
    run: "Run",
    final: FinalDraw,
    part: Corpus,
    tokens: NDArray,
    chain: int,
) -> tuple[Structure, Iterator[Measures]]:
    """Run a user's NumPyro kernel on the part, and return the structure and its later draws."""
    seed, draws = run._spec.seed, []
    with TRACING, on_cpu():  # the chains may share one kernel, so they take turns
        program: Any = run._spec.bind(part)
        tags = final.ends[chain].numbers[run._chains.classes[chain]][tokens]
        start = _last_values(run, program, chain) | {program.tags_site: tags}
        arguments = program.args, dict[str, Any]()
        state = kernel.init(jax.random.fold_in(jax.random.key(seed), chain), 0, start, *arguments)
        step = jax.jit(lambda state: kernel.sample(state, *arguments))
        for number in range(SETTLING_SWEEPS + _DRAWS):
            state = step(state)
            if number >= SETTLING_SWEEPS:
                draws.append(_tags_and_hyperparameters(program, state.z))
    # A kernel need not show its seating, so each draw is seated for as long as a chain settles.
    structure = program.structure
    seeds = np.random.default_rng([seed, chain]).integers(2**62, size=_DRAWS)
    return structure, (
        fit_measures(structure, *draw, int(draw_seed), SETTLING_SWEEPS)
        for draw, draw_seed in zip(draws, seeds, strict=True)
    )


def _last_values(run: "Run", program: Program, chain: int) -> Values:
    """Return a chain's last values, unconstrained, but for sites whose size follows the text's."""
    draws = run._posterior["posterior"].data_vars
    last = {name: draws[storable_name(name)][chain, -1].to_numpy() for name in program.shapes}
    whole, _ = program._trace({})
    return program.unconstrain(
        {name: value for name, value in last.items() if value.shape == whole[name]["value"].shape}
    )


def _tags_and_hyperparameters(
    program: Program, values: Values
) -> tuple[NDArray, dict[str, NDArray]]:
    """Return a draw's [tokens] tags, and its hyperparameters by level."""
    prior = program.evaluate_now(np.asarray(program.ravel(values)), (), Terms.PRIOR)
    return np.asarray(values[program.tags_site]), program.latent.by_name(prior.hyperparameters)


def _covariates(structure: Structure, corpus: Corpus, text: Corpus) -> dict[Context, NDArray]:
    """Return the text's [tokens] ids of each covariate that the words are given.

    Any but a named covariate could be made from the very words that are to be predicted, so the
    text is given a value of it that training never saw.
    """
    result = {}
    for index, covariate in enumerate(structure.as_hmm().observations[0].covariates):
        result[COVARIATE[index]] = np.full(len(text.words), MARK)
        if covariate.name in corpus._covariates and (
            values := text._covariate_values(covariate.name)
        ):
            ids = dict(
                zip(corpus.covariate(covariate.name)._tokens(), covariate.ids.tolist(), strict=True)
            )
            result[COVARIATE[index]] = np.array([ids.get(value, MARK) for value in values])
    return result


def _log_emissions(emissions: PitmanYor, events: dict[Context, NDArray], base: NDArray) -> NDArray:
    """Return [events, tags] log emissions, or [events, previous tags, tags] if given those."""
    if TAG[-1] not in emissions.given:
        return log_predictive(emissions, events, base)
    each = [*range(base.shape[1]), MARK]
    with_previous = (events | {TAG[-1]: np.full(len(base), tag)} for tag in each)
    return np.stack([log_predictive(emissions, given, base) for given in with_previous], axis=1)


def _log_base(emissions: PitmanYor, corpus: Corpus, words: list[str], num_tags: int) -> NDArray:
    """Return the [words, tags] log base measure. Unless it spells, unseen words are one outcome."""
    if isinstance(base := emissions.root_base, Spelled):
        return log_spelling(base, words, num_tags)
    assert emissions.counts is not None
    keys, customers, _ = emissions.counts
    backed_off = np.sum(customers * novelty(emissions, num_tags)[keys.get(TAG[0], 0)])
    share = unseen_share(corpus, backed_off)
    shares = np.where(corpus._ids_of(words) < 0, share, (1 - share) / len(corpus.vocabulary))
    return np.tile(np.log(shares)[:, None], num_tags)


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
    config = config_of_run(run, "its program is more than a hidden Markov model")
    by_word = config.one_tag_per_word and held.training.can_tie_words
    by_word = by_word and all(has_one_tag_per_word(run.corpus, tags) for tags in run.chain_classes)
    return KernelConfig(by_word, dictionary=config.dictionary or run._spec.dictionary)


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
