"""Putting runs on a common footing, and ranking them by how well they predict."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_pos.analysis.ranking import Comparison, leave_one_out, rank
from ppl_pos.analysis.relabelling import pairwise_agreement
from ppl_pos.catalogue import INITIALIZERS, KERNELS, MODELS, find_model
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.fitting.fit import fit
from ppl_pos.fitting.from_run import StartFromRun
from ppl_pos.fitting.method import count_named
from ppl_pos.runs.densities import Part, log_densities
from ppl_pos.runs.fitted.tables import FittedTables
from ppl_pos.runs.record import Record
from ppl_pos.runs.run import Run, load

_FOLD = 10  # every tenth sentence is set aside
_MOST_SET_ASIDE = 50_000  # tokens
_OWN_STARTS = {"type": "frequency", "type-then-token": "frequency", "token": "random"}
_FEWEST_LOO_DRAWS = 100
_FLATTERY = 0.12  # nats a token: a little over the most that benchmarks/comparison.py has found


class _Scores(NamedTuple):
    by_chain: dict[str, NDArray]  # [chains, sentences] with the chosen chain first
    num_tokens: int
    method: str
    extra: pd.DataFrame | None = None


def compare(
    runs: Iterable[Run | PathLike] | Mapping[str, Run | PathLike],
    held_out: Source | None = None,
    *,
    refit: bool = False,
    encoding: str | None = None,
    format: str | None = None,
) -> Comparison:
    """Rank runs of one text by the log density of sentences that they were not trained on.

    Args:
        runs: Runs or their folders, as a list or as a mapping from names.
        held_out: The text to score, given as to `fit`. Without one, a tenth of the training text is
            set aside, or if all runs were sampled by NUTS, ArviZ leaves out one sentence at a time.
        refit: Whether to fit each run again from the start without that tenth. Otherwise a sampler
            goes on from its classes, which is quicker but flatters it a little. With your own
            program, kernel or start, the run must still be in memory.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        format: The format of files, as in `ppl_pos.fit`. By default it is detected.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> runs = {f"K={k}": ppl_pos.fit(text, k, model="brown", progress=False)
        ...         for k in (1, 2)}
        >>> ppl_pos.compare(runs, held_out=[["a", "cat"]]).table.index[0]
        'K=2'
    """
    if refit and held_out is not None:
        raise InputError("--refit is for sentences that are set aside, so it takes no --held-out")
    records = {name: run._record for name, run in _by_name(runs, encoding).items()}
    from_counts = not all(record.corpus._has_context for record in records.values())
    if from_counts and held_out is None:
        raise InputError("a run from n-grams has no sentences to set aside: give --held-out FILE")
    _check_same_text(records, from_counts)
    if held_out is not None:
        scores = _on_held_out(records, read(held_out, encoding, format))
    elif not refit and all(map(_allows_loo, records.values())):
        scores = _by_loo(records)
    else:
        scores = _on_a_tenth(records, refit)

    densities = {name: chains[0] for name, chains in scores.by_chain.items()}
    table = rank(densities, scores.num_tokens)
    totals = [scores.by_chain[name].sum(axis=1) for name in table.index]
    table["chain_range"] = [np.ptp(total) if len(total) > 1 else np.nan for total in totals]
    names = list(table.index)
    agreement = pairwise_agreement(_taggings([records[name] for name in names], from_counts))
    return Comparison(
        table if scores.extra is None else table.join(scores.extra),
        pd.DataFrame(agreement, names, names),
        pd.DataFrame(densities)[names].rename_axis("sentence"),
        scores.method,
    )


def _by_name(
    runs: Iterable[Run | PathLike] | Mapping[str, Run | PathLike], encoding: str | None
) -> dict[str, Run]:
    """A folder goes by its path, and a run by its model and its number of classes."""
    if isinstance(runs, Run | str | os.PathLike):
        runs = [runs]
    named = runs.items() if isinstance(runs, Mapping) else [(_name(run), run) for run in runs]
    result: dict[str, Run] = {}
    for name, run in named:
        unique, copies = str(name), 1
        while unique in result:
            unique = f"{name} ({(copies := copies + 1)})"
        result[unique] = (
            run if isinstance(run, Run) else load(run, encoding=encoding, learned=False)
        )
    if not result:
        raise InputError("there are no runs")
    return result


def _name(run: Run | PathLike) -> str:
    if isinstance(run, Run):
        return f"{run.settings['model']}, {len(run.class_names)} classes"
    return os.fspath(run)


def _taggings(records: list[Record], by_word: bool) -> list[NDArray]:
    """Of the training tokens, or where some run has none, of the word types."""
    if not by_word:
        return [record.classes for record in records]
    words = records[0].corpus.vocabulary
    return [r.words_by_class.argmax(axis=1)[r.corpus._ids_of(words)] for r in records]


def _check_same_text(records: dict[str, Record], by_word: bool) -> None:
    (first_name, first), *others = records.items()
    for name, record in others:
        if by_word and set(record.corpus.vocabulary) == set(first.corpus.vocabulary):
            continue
        if record.corpus._has_words_of(first.corpus) and np.array_equal(
            record.corpus.lengths, first.corpus.lengths
        ):
            continue
        cases = first.casing.case, record.casing.case
        if cases[0] != cases[1] and np.array_equal(record.corpus.lengths, first.corpus.lengths):
            raise InputError(
                f"{first_name} has --case {cases[0]} and {name} has --case {cases[1]}. Folded "
                "words are easier to predict, so the densities do not compare: fit with one setting"
            )
        raise InputError(
            f"{first_name} and {name} were fitted to different texts. They know different words, "
            "so their densities do not compare: fit both to one text"
        )


def _on_held_out(records: dict[str, Record], document: Document) -> _Scores:
    text, *others = (document.as_corpus(r.casing, r.corpus._ids) for r in records.values())
    if not all(map(text._has_words_of, others)):
        raise InputError("the runs fold the held-out text's capitals differently: use one --case")
    corpus, sentences = next(iter(records.values())).corpus, text.decode(text.words)
    # Short sentences recur by chance, so a text is known by a long run of them.
    training = set(map(tuple, corpus.decode(corpus.words)))
    seen = sum(len(words) for words in sentences if tuple(words) in training) / len(text.words)
    if seen > 0.9 and len(training) > 0.5 * len(corpus.lengths):
        raise InputError(
            f"{seen:.0%} of the held-out text is in the training text, where the largest model "
            "always wins. Give other text, or none, so that a tenth is set aside"
        )
    scored = {name: (record, Part.whole(record)) for name, record in records.items()}
    return _score(scored, text, f"Scored on {_size(text)} of held-out text.")


def _on_a_tenth(records: dict[str, Record], refit: bool) -> _Scores:
    covariates = {k: own for r in records.values() for k, own in r.corpus._covariates.items()}
    corpus = replace(next(iter(records.values())).corpus)._with(_covariates=covariates)
    if len(corpus.lengths) < 2 * _FOLD:
        raise InputError(
            f"the text has too few sentences ({len(corpus.lengths)}) to set some aside: give "
            "--held-out FILE"
        )
    step = max(_FOLD, len(corpus.words) // _MOST_SET_ASIDE)
    aside = np.arange(len(corpus.lengths)) % step == step - 1
    text, kept = corpus._sentences(aside), corpus._sentences(~aside)
    part = Part(kept, np.flatnonzero(np.repeat(~aside, corpus.lengths)))
    again = [name for name, r in records.items() if refit or isinstance(r.model, FittedTables)]
    for name in again:
        _check_refittable(name, records[name])
    scored = {name: (record, part) for name, record in records.items()}
    for name in again:
        try:
            refitted = _refitted(records[name], kept, ~aside)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(
                f"{name} could not be fitted again without the sentences that are set aside: "
                f"{error}. If its program or start has data for the whole text, derive that from "
                "its corpus, or give --held-out FILE"
            ) from error
        scored[name] = (refitted, Part.whole(refitted))
    method = f"One sentence in {step} was set aside ({_size(text)})"
    if len(again) == len(records):
        return _score(scored, text, f"{method}, and each model was fitted again without them.")
    method += (
        f", and samplers went on without them{'; the others were fitted again' * bool(again)}. "
        f"Their classes still owe something to those sentences, so confirm a lead of under "
        f"{_FLATTERY} a token with --refit or --held-out."
    )
    return _score(scored, text, method)


def _score(scored: dict[str, tuple[Record, Part]], text: Corpus, method: str) -> _Scores:
    spelled, by_chain = all(record.model.spells for record, _ in scored.values()), {}
    for name, (record, part) in scored.items():
        chains = sorted(range(len(record.chains.classes)), key=lambda c: c != record.chains.chosen)
        by_chain[name] = log_densities(record, part, text, spelled, chains)
    footing = (
        "Unseen words were scored by their spelling."
        if spelled
        else "Not every model spells, so all unseen words were scored as one unknown word."
    )
    return _Scores(by_chain, len(text.words), f"{method} {footing}")


def _allows_loo(record: Record) -> bool:
    """It needs draws of all parameters, and a collapsed sampler has integrated them out."""
    posterior = record.posterior
    return (
        "log_likelihood" in posterior.children
        and posterior["sample_stats"]["lp"].size >= _FEWEST_LOO_DRAWS
    )


def _by_loo(records: dict[str, Record]) -> _Scores:
    densities, extra = leave_one_out({name: record.posterior for name, record in records.items()})
    corpus = next(iter(records.values())).corpus
    method = (
        f"Each of the {len(corpus.lengths):,} training sentences was left out in turn, by ArviZ's "
        "Pareto-smoothed importance sampling."
    )
    by_chain = {name: values[None] for name, values in densities.items()}
    return _Scores(by_chain, len(corpus.words), method, extra)


def _check_refittable(name: str, record: Record) -> None:
    if record.recipe.again:
        return
    code = _code_of(record)
    if record.settings.get("vectors") and "vectors" not in code:
        raise InputError(
            f"{name} would have to be fitted again without some sentences, but a saved run does "
            "not store its vectors: compare it while it is in memory, or give --held-out FILE"
        )
    built_in = {"model": MODELS, "kernel": (None, *KERNELS), "init": (None, *INITIALIZERS)}
    for option, names in built_in.items():
        if option not in code and record.settings.get(option) not in names:
            raise InputError(
                f"{name} would have to be fitted again without some sentences, but a saved run "
                f"does not store the code of its {option}, {record.settings[option]}: compare it "
                "while it is in memory, or give --held-out FILE"
            )
    if start := _start_that_saw_the_text(record):
        _check_refittable(f"the run that {name} started from", start)


def _code_of(record: Record) -> dict[str, Any]:
    """The options of `fit` that its settings only name. `load` can be given a sampler's program."""
    code = getattr(record.model, "code", None)
    if record.recipe.options or not code:
        return dict(record.recipe.options)
    return {"model": code.function, "order": None}  # it has its order already


def _start_that_saw_the_text(record: Record) -> Record | None:
    start = record.recipe.options.get("init")
    if not isinstance(start, StartFromRun):
        return None
    return (
        start.record if np.array_equal(start.record.corpus.lengths, record.corpus.lengths) else None
    )


def _refitted(record: Record, corpus: Corpus, kept: NDArray[np.bool_]) -> Record:
    """kept: [sentences] those that the corpus has of the run's."""
    if record.recipe.again:
        return record.recipe.again(corpus)
    options = ("model", "order", "kernel", "init", "anneal", "hull", "anchors", "chains")
    settings = {name: record.settings[name] for name in options if name in record.settings}
    settings |= {name: record.settings.get(name) for name in ("approximate", "backend")}
    settings |= _code_of(record)
    model, kernel = find_model(settings["model"]), record.settings["kernel"]
    if (then := model.as_saved(record.settings)) is not model:
        settings["model"] = then.load()
    if not (record.settings["init"] or record.dictionary) and model.init != model.unnamed_init:
        settings["init"] = _OWN_STARTS.get(kernel)  # it was fitted before that default
    if start := _start_that_saw_the_text(record):  # or it would bring the sentences back in
        settings["init"] = StartFromRun(_refitted(start, start.corpus._sentences(kept), kept), None)
    settings |= {
        name: record.settings[name] for name in ("sweeps", "seed") if name in model.options
    }
    listed = {word: tags for word, tags in record.dictionary.items() if word in corpus._ids}
    # `fit` numbers classes as it meets them, and a program or a start may depend on the numbers.
    in_order = {"": range(count_named(listed))}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 of the dictionary's")
        run = fit(
            corpus,
            record.num_tags,
            dictionary={w: map(str, tags) for w, tags in (in_order | listed).items()}
            if listed
            else None,
            case="keep",
            progress=False,
            **settings,
        )
    return run._record


def _size(text: Corpus) -> str:
    return f"{len(text.lengths):,} sentences, {len(text.words):,} tokens"
