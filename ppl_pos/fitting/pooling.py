"""From the draws of a sampler's chains to what a run keeps, whoever ran the chains.

Each chain's tags are counted as it runs, so that memory does not grow with the number of draws.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import arviz_base
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.analysis.convergence import FEWEST_JUDGED, best_chain, verdict
from ppl_pos.analysis.diagnostics import BY_TAG, SWITCHES
from ppl_pos.analysis.relabelling import Chains, Marginals, numbering
from ppl_pos.analysis.summaries import DIMENSIONS, Summarizer
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.hmm.tables import with_values
from ppl_pos.inference.collapsed.base_steps import truncation_reached
from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram
from ppl_pos.inference.collapsed.samplers import fit_measures
from ppl_pos.runs.fitted.final_draw import ChainEnd, FinalDraw, ProgramCode
from ppl_pos.runs.fitted.measures import FittedMeasures
from ppl_pos.runs.run import Run
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.arrays import first_of_each, gather, is_gathered, stack_chains
from ppl_pos.runtime.checkpointer import Snapshot
from ppl_pos.runtime.display import storable_name
from ppl_pos.runtime.memory import release_memory

_MOST_WHOLE_DRAWS, _MOST_CELLS = 16, 2**24  # that one chain keeps whole, though always its first


class Tally:
    """How often each token had each tag. Words share a row for as long as their tokens agree.

    It also keeps every n-th draw whole, and doubles n whenever those grow too many.
    """

    def __init__(
        self, corpus: Corpus, num_tags: int, draws: int, saved: Snapshot | None = None
    ) -> None:
        """Make room to count so many draws, going on from the tally of `saved` if given."""
        self._words = corpus.words
        self._token_of_word = first_of_each(corpus.words)
        counts = saved.counts if saved else np.zeros((len(corpus.vocabulary), num_tags), np.uint8)
        self.counts = np.require(counts, np.min_scalar_type(draws), ["C", "W"])
        self.draws = dict(saved.draws) if saved else {}  # by their numbers

    def compact(self, tags: NDArray) -> NDArray:
        """Return [tokens] tags as [word types] tags if each word has one, or else as they are."""
        word_tags = tags[self._token_of_word]
        return word_tags if is_gathered(tags, word_tags, self._words) else tags

    def add(self, tags: NDArray) -> None:
        """Count one draw, in the form that `compact` gives."""
        self._keep(int(self.counts[0].sum()), tags)
        if len(tags) > len(self.counts):
            self.counts = self.counts[self._words]
        elif len(tags) < len(self.counts):
            tags = tags[self._words]
        rows, num_tags = self.counts.shape
        cells = np.arange(0, rows * num_tags, num_tags) + tags
        np.add.at(self.counts.ravel(), cells, self.counts.dtype.type(1))

    def _keep(self, number: int, tags: NDArray) -> None:
        most = min(max(_MOST_CELLS // max(len(tags), len(self.counts)), 1), _MOST_WHOLE_DRAWS)
        step = 1 << (number // most).bit_length()
        self.draws[number] = tags.astype(np.int16)
        self.draws = {index: tags for index, tags in self.draws.items() if index % step == 0}


def whole_draws(corpus: Corpus, ends: Sequence[Snapshot]) -> NDArray[np.int16] | None:
    """Return the [chains, draws, rows] draws that were kept whole. Rows are words or tokens."""
    if not (count := min(len(end.draws) for end in ends)):
        return None  # a checkpoint of an earlier release has none
    each = [tags for end in ends for tags in list(end.draws.values())[-count:]]
    rows = max(map(len, each))
    draws = np.stack([tags if len(tags) == rows else tags[corpus.words] for tags in each])
    return draws.reshape(len(ends), count, rows)


def decode(corpus: Corpus, tallies: Sequence[NDArray]) -> tuple[Corpus, NDArray, list[Marginals]]:
    """Turn the chains' counts into the corpus of rows, their [chains, rows] tags, and marginals.

    The rows are word types, with their frequencies, if no chain has ever split a word.
    """
    marginals = list[Marginals]()
    best = [counts.argmax(axis=1).astype(np.int32) for counts in tallies]
    for counts in tallies:
        shares = sparse.csr_array(counts)
        marginals.append(with_values(shares, (shares.data / counts[0].sum()).astype(np.float32)))
    by_word = [len(counts) == len(corpus.vocabulary) for counts in tallies]
    if all(by_word):
        sizes = np.append(corpus.frequencies, corpus._num_sentences)
        return Counted.of(corpus.vocabulary, sizes), np.array(best), marginals
    for chain in np.flatnonzero(by_word):
        best[chain], marginals[chain] = best[chain][corpus.words], marginals[chain][corpus.words]
    return corpus, np.array(best), marginals


def pool(spec: FitSpec, program: BoundProgram, corpus: Corpus, ends: Sequence[Snapshot]) -> Run:
    """Give the chains one numbering of the classes, judge them, and keep the best one's model."""
    histories, warmup, structure = [end.history for end in ends], ends[0].warmup, program.structure
    posterior = _to_posterior(histories, warmup, Summarizer(corpus, structure.num_tags), program)
    best, num_named = best_chain(posterior), spec.num_named

    text = corpus if corpus._has_context else structure.corpus  # which was made from the counts
    rows, taggings, marginals = decode(text, [end.counts for end in ends])
    class_of_tag = np.array(
        [numbering(marginals, chain, best, num_named, rows._weights) for chain in range(len(ends))]
    )
    tag_of_class = np.argsort(class_of_tag)
    classes = np.take_along_axis(class_of_tag, taggings, axis=1)
    aligned = [shares[:, tags] for shares, tags in zip(marginals, tag_of_class, strict=True)]
    pooled = (sum(aligned[1:], aligned[0]) / len(ends)).astype("float32")
    chains = Chains(classes, best, pooled)
    judged = verdict(posterior, chains, aligned, rows)
    if (whole := whole_draws(text, ends)) is not None:
        whole = np.take_along_axis(class_of_tag[:, None].astype(np.int16), whole, axis=2)
    if rows is not text:
        classes = np.array([gather(tags, text.words) for tags in classes])

    draws = stack_chains([history["levels"] for history in histories])
    kept = {name: values[:, warmup:] for name, values in draws.items()}
    last = [end.state for end in ends]
    model = _fitted(program, Chains(classes, best), tag_of_class, kept, last, spec)
    release_memory()
    if text is not corpus:
        by_word, _ = structure.of_part(corpus, structure.first_of_word)
        final = replace(model.final, structure=by_word, classes=chains.classes[best])
        model = replace(model, final=final)
    elif rows is not text:
        chains = Chains(classes, best, pooled[text.words])
    if structure.truncated and any(
        history["summaries"]["classes_in_use"][warmup:].max() == structure.num_tags
        for history in histories
    ):
        judged += f"\n{truncation_reached(structure.num_tags)}"
    if stuck := _stuck_layers(posterior, program):
        judged += (
            f"\nNo entry of '{stuck[0]}' ever changed within a chain: compare it across chains."
        )
    if spec.code.rerun:  # a user's MCMC has no checkpoint
        judged = re.sub(r" \(--resume [^)]*\)", "", judged)
    return Run(spec, corpus, chains._replace(draws=whole), model, judged, posterior=posterior)


def _stuck_layers(posterior: xr.DataTree, program: BoundProgram) -> list[str]:
    """List the further layers that look certain, which they may be only for want of mixing."""
    draws = posterior["posterior"].data_vars
    names = (name for name in map(storable_name, program.held) if name in draws)
    return [
        name
        for name in names
        if draws[name].sizes["draw"] >= FEWEST_JUDGED and (draws[name] == draws[name][:, 0]).all()
    ]


def _fitted(
    program: BoundProgram,
    chains: Chains,
    numbers: NDArray,
    draws: dict[str, NDArray],
    last: list[list[NDArray]],
    spec: FitSpec,
) -> FittedMeasures:
    """Seat the chosen chain's classes, and return the model that the run keeps.

    numbers: [chains, K] each chain's own tag for each class.
    draws: [chains, draws, ...] of the program's `levels_record`.
    last: each chain's layers.
    """
    structure, chosen, ends = program.structure, chains.chosen, []
    hyperparameters = program.latent.by_name(draws["hyperparameters"])
    unconstrained = draws["point"][:, -1] if "point" in draws else [program.origin] * len(numbers)
    for tag_of_class, parameters, layers in zip(numbers, unconstrained, last, strict=True):
        table = None
        if not structure.left_out:
            table = program.tabulate_now(parameters, program.any_discrete()).get(0)
        ends.append(ChainEnd(tag_of_class, table, dict(enumerate(layers))))
    latest = {name: values[chosen, -1] for name, values in hyperparameters.items()}
    parents = {
        name: unconstrained[chosen][program.slices[name]] for name in sorted(program.parents)
    }
    final = FinalDraw(
        structure,
        fit_measures(structure, chains.classes[chosen], latest, spec.seed),
        hyperparameters,
        tuple(ends),
        chosen,
        chains.classes[chosen],
        tabulated=tuple(program.tabulated),
        general=tuple(program.general),
        parents={name: value.reshape(program.shapes[name]) for name, value in parents.items()},
        fingerprint=program.fingerprint() if structure.left_out else None,
    )
    return FittedMeasures(final, ProgramCode(type(program), spec.function()))


def _to_posterior(
    histories: list[dict], warmup: int, summarizer: Summarizer, program: BoundProgram
) -> xr.DataTree:
    """Lay out the draws for ArviZ, with the warm-up in groups of its own."""
    sites, summaries, statistics, priors = (
        stack_chains([history[group] for history in histories])
        for group in ("sites", "summaries", "statistics", "priors")
    )
    sites = {storable_name(name): draws for name, draws in sites.items()}
    by_tag = _tag_dimensions(sites, program)
    names = {name: f"{name}_of_tags" if name in sites else name for name in summaries}
    sites |= {names[name]: draws for name, draws in summaries.items()}
    groups = {}
    for group, stacked in (("posterior", sites), ("sample_stats", statistics)):
        groups[group] = {name: draws[:, warmup:] for name, draws in stacked.items()}
        if warmup:
            groups[f"warmup_{group}"] = {name: draws[:, :warmup] for name, draws in stacked.items()}
    posterior = arviz_base.from_dict(
        groups,
        save_warmup=True,
        check_conventions=False,
        dims={names[name]: dimensions for name, dimensions in DIMENSIONS.items()} | by_tag,
        coords=summarizer.coordinates,
    )
    if priors:  # apart, since they lack the dimensions of their sites
        kept = {storable_name(name): draws[:, warmup:] for name, draws in priors.items()}
        posterior["log_prior"] = arviz_base.dict_to_dataset(kept, check_conventions=False)
    layers = {storable_name(layer.name): layer.num_values for layer in program.latent.layers}
    for name in sites.keys() - names.values():
        axes = {size - extra for size in sites[name].shape[2:] for extra in (0, 1)}
        if name in layers or not axes.isdisjoint(layers.values()):
            posterior["posterior"][name].attrs[SWITCHES] = 1
    return posterior


def _tag_dimensions(sites: dict[str, NDArray], program: BoundProgram) -> dict[str, list[str]]:
    """Name the axes that seem to run over the tags, which each chain numbers in its own way."""
    num_tags, result = program.structure.num_tags, {}
    if program.reading or any(level.per for level in program.latent.levels):
        for name, draws in sites.items():
            result[name] = [
                f"{name}_{axis}{BY_TAG}" if size - num_tags in (0, 1) else f"{name}_dim_{axis}"
                for axis, size in enumerate(draws.shape[2:])
            ]
    return result
