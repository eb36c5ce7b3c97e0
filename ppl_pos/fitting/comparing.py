"""Putting runs on a common footing, and ranking them by how well they predict."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ppl_pos.analysis.metrics import score_labelled
from ppl_pos.analysis.ranking import Comparison, by_chain, leave_one_out, rank
from ppl_pos.analysis.relabelling import pairwise_agreement
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.reading import PathLike, Source
from ppl_pos.corpus.training import read_training_text
from ppl_pos.errors import InputError
from ppl_pos.fitting.fit import fit_spec
from ppl_pos.fitting.resolving import StartFromRun
from ppl_pos.measures.predictive import log_plain_spelling
from ppl_pos.runs.fitted.model import Scored, TrainingPart
from ppl_pos.runs.run import Run, load

_FOLD = 10  # every tenth sentence is set aside
_MOST_SET_ASIDE = 50_000  # tokens
_FEWEST_LOO_DRAWS = 100  # with fewer, a tenth is set aside in place of importance sampling
# What a sampler can gain in nats a token from having seen the sentences that are set aside: a
# little over the most that benchmarks/comparison.py has found.
_FLATTERY = 0.12


class _Scores(NamedTuple):
    by_run: dict[str, Scored]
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
        runs: Runs or their folders, as a list or as a mapping from names. To score a saved run of
            your own program as written, `load` it with that program.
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
    runs = _by_name(runs, encoding)
    from_counts = not all(run.corpus._has_context for run in runs.values())
    if from_counts and held_out is None:
        raise InputError("a run from n-grams has no sentences to set aside: give --held-out FILE")
    _check_same_text(runs, from_counts)
    if held_out is not None:
        scores = _on_held_out(runs, next(iter(runs.values()))._read(held_out, encoding, format))
    elif not refit and all(map(_allows_loo, runs.values())):
        scores = _by_loo(runs)
    else:
        scores = _on_a_tenth(runs, refit)

    table = rank({name: score.draws for name, score in scores.by_run.items()}, scores.num_tokens)
    scored = {name: scores.by_run[name] for name in table.index}
    table["left_out"] = [", ".join(score.left_out) for score in scored.values()]
    table["given"] = [", ".join(sorted(score.given)) for score in scored.values()]
    table["stand_in"] = [score.stand_in for score in scored.values()]
    names = list(scored)
    agreement = _agreement([runs[name] for name in names], from_counts)
    chains = {name: _chain_table(runs[name], score) for name, score in scored.items()}
    return Comparison(
        table if scores.extra is None else table.join(scores.extra),
        pd.DataFrame(agreement, names, names),
        pd.DataFrame({name: score.sentences for name, score in scored.items()}).rename_axis(
            "sentence"
        ),
        scores.method,
        pd.concat(chains, names=["run", "chain"]),
    )


def with_programs(folders: list[Path], models: list[str], encoding: str | None) -> dict[str, Run]:
    """Load runs, each with the program whose file or function has the name of its own."""
    runs, unused = _by_name(folders, encoding), set(models)
    for (name, run), folder in zip(runs.items(), folders, strict=True):
        fitted_with = run.settings["model"]
        alike = [model for model in models if _program_name(model) == _program_name(fitted_with)]
        for model in ([fitted_with] if fitted_with in models else alike)[:1]:
            runs[name] = load(folder, model=model, encoding=encoding, learned=False)
            unused.discard(model)
    if unused:
        fitted = ", ".join(dict.fromkeys(run.settings["model"] for run in runs.values()))
        raise InputError(f"no run was fitted with {min(unused)}: their models are {fitted}")
    return runs


def _program_name(model: str) -> str:
    """Return the function's name in FILE.py[:function], or else the file's."""
    file, _, function = model.partition(".py")
    return function.removeprefix(":") or Path(file).name


def _chain_table(run: Run, scored: Scored) -> pd.DataFrame:
    """Return each chain's score and accuracy. A run of tables has a score only for its best."""
    totals, classes = by_chain(scored.draws), run.chain_classes[:, : len(run._text.words)]
    columns = {"elpd": np.full(len(classes), np.nan)}
    columns["elpd"][slice(None) if len(totals) == len(classes) else [run._chains.chosen]] = totals
    for name, gold in run._document.gold.items() if run.corpus._has_context else ():
        columns[name] = np.array([score_labelled(tags, gold).many_to_one for tags in classes])
    return pd.DataFrame(columns)


def _by_name(
    runs: Iterable[Run | PathLike] | Mapping[str, Run | PathLike], encoding: str | None
) -> dict[str, Run]:
    """Load and name the runs: a folder by its path, and a run by its model and its classes."""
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


def _agreement(runs: list[Run], by_word: bool) -> NDArray[np.float64]:
    """Return [runs, runs] the share of training tokens in matching classes.

    by_word: whether each token counts as having the main class of its word.
    """
    if not by_word:
        return pairwise_agreement([run.classes for run in runs])
    corpus = runs[0].corpus
    classes = [r._words_by_class.argmax(axis=1)[r.corpus._ids_of(corpus.vocabulary)] for r in runs]
    return pairwise_agreement(classes, corpus.frequencies)


def _check_same_text(runs: dict[str, Run], by_word: bool) -> None:
    (first_name, first), *others = runs.items()
    for name, run in others:
        if by_word and set(run.corpus.vocabulary) == set(first.corpus.vocabulary):
            continue
        if run.corpus._has_words_of(first.corpus) and np.array_equal(
            run.corpus.lengths, first.corpus.lengths
        ):
            continue
        cases = first._spec.case, run._spec.case
        if cases[0] != cases[1] and np.array_equal(run.corpus.lengths, first.corpus.lengths):
            raise InputError(
                f"{first_name} has --case {cases[0]} and {name} has --case {cases[1]}. Folded "
                "words are easier to predict, so the densities do not compare: fit with one setting"
            )
        raise InputError(
            f"{first_name} and {name} were fitted to different texts. They know different words, "
            "so their densities do not compare: fit both to one text"
        )


def _on_held_out(runs: dict[str, Run], document: Document) -> _Scores:
    text, *others = (document.as_corpus(r._spec.casing, r.corpus._ids) for r in runs.values())
    if not all(map(text._has_words_of, others)):
        raise InputError("the runs fold the held-out text's capitals differently: use one --case")
    corpus, sentences = next(iter(runs.values())).corpus, text.decode(text.words)
    # Short sentences recur by chance, so a text is known by a long run of them.
    training = set(map(tuple, corpus.decode(corpus.words)))
    seen = sum(len(words) for words in sentences if tuple(words) in training) / len(text.words)
    if seen > 0.9 and len(training) > 0.5 * len(corpus.lengths):
        raise InputError(
            f"{seen:.0%} of the held-out text is in the training text, where the largest model "
            "always wins. Give other text, or none, so that a tenth is set aside"
        )
    scored = {name: (run, TrainingPart.whole(run.corpus)) for name, run in runs.items()}
    return _score(scored, text, f"Scored on {_size(text)} of held-out text.")


def _on_a_tenth(runs: dict[str, Run], refit: bool) -> _Scores:
    """Set sentences aside, and score them under chains that go on, or fits made, without them."""
    covariates = {k: ids for r in runs.values() for k, ids in r.corpus._covariates.items()}
    corpus = replace(next(iter(runs.values())).corpus)._with(_covariates=covariates)
    if len(corpus.lengths) < 2 * _FOLD:
        raise InputError(
            f"the text has too few sentences ({len(corpus.lengths)}) to set some aside: give "
            "--held-out FILE"
        )
    step = max(_FOLD, len(corpus.words) // _MOST_SET_ASIDE)
    aside = np.arange(len(corpus.lengths)) % step == step - 1
    text, kept = corpus._sentences(aside), corpus._sentences(~aside)
    part = TrainingPart(kept, np.flatnonzero(np.repeat(~aside, corpus.lengths)))
    again = [name for name, r in runs.items() if refit or not r._spec.is_sampled]
    for name in again:
        _check_refittable(name, runs[name])
    scored = {name: (run, part) for name, run in runs.items()}
    for name in again:
        try:
            whole = replace(corpus)._with(
                _covariates=covariates, _encoded=runs[name].corpus._encoded
            )
            refitted = _refitted(runs[name], whole._sentences(~aside), ~aside)
        except (ValueError, TypeError, IndexError, RuntimeError) as error:
            raise InputError(
                f"{name} could not be fitted again without the sentences that are set aside: "
                f"{error}. If its program or start has data for the whole text, derive that from "
                "its corpus, or give --held-out FILE"
            ) from error
        scored[name] = (refitted, TrainingPart.whole(refitted.corpus))
    method = f"One sentence in {step} was set aside ({_size(text)})"
    if len(again) == len(runs):
        return _score(scored, text, f"{method}, and each model was fitted again without them.")
    method += (
        f", and samplers went on without them{'; the others were fitted again' * bool(again)}. "
        f"Their classes still owe something to those sentences, so confirm a lead of under "
        f"{_FLATTERY} a token with --refit or --held-out."
    )
    return _score(scored, text, method)


def _score(scored: dict[str, tuple[Run, TrainingPart]], text: Corpus, method: str) -> _Scores:
    """Score a text under each run, and put runs that spell and runs that do not on one footing."""
    by_run = {name: run._model.score(run, part, text) for name, (run, part) in scored.items()}
    footing = "Unseen words were scored by their spelling."
    if not any(score.spells for score in by_run.values()):
        footing = "No model spells, so all unseen words were scored as one unknown word."
    elif silent := [name for name, score in by_run.items() if not score.spells]:
        footing += " A model that does not spell got character bigrams without tags for them."
        spellings = _spellings(scored[silent[0]][1].corpus, text)
        by_run |= {x: by_run[x]._replace(draws=by_run[x].draws + spellings) for x in silent}
    return _Scores(by_run, len(text.words), f"{method} {footing}")


def _spellings(training: Corpus, text: Corpus) -> NDArray[np.float64]:
    """Return [sentences] the log probability of the unseen words' spellings, without any tags."""
    unseen = np.flatnonzero(training._ids_of(text.vocabulary) < 0)
    logs = np.zeros(len(text.vocabulary))
    logs[unseen] = log_plain_spelling(training, [text.vocabulary[word] for word in unseen])
    return np.add.reduceat(logs[text.words], np.cumsum(text.lengths) - text.lengths)


def _allows_loo(run: Run) -> bool:
    """Tell whether a run has draws of all parameters, which a collapsed sampler sums out."""
    posterior = run._posterior
    return (
        "log_likelihood" in posterior.children
        and posterior["sample_stats"]["lp"].size >= _FEWEST_LOO_DRAWS
    )


def _by_loo(runs: dict[str, Run]) -> _Scores:
    densities, extra = leave_one_out({name: run._posterior for name, run in runs.items()})
    corpus = next(iter(runs.values())).corpus
    method = (
        f"Each of the {len(corpus.lengths):,} training sentences was left out in turn, by ArviZ's "
        "Pareto-smoothed importance sampling."
    )
    by_run = {name: Scored(values[None, None], False) for name, values in densities.items()}
    return _Scores(by_run, len(corpus.words), method, extra)


def _check_refittable(name: str, run: Run) -> None:
    spec = run._spec
    if not spec.code.rerun and (option := spec.missing_code()):
        code = f"the code of its {option}, {getattr(spec, option)}"
        what = "its vectors" if option == "vectors" else code
        raise InputError(
            f"{name} would have to be fitted again without some sentences, but a saved run does "
            f"not store {what}: compare it while it is in memory, or give --held-out FILE"
        )
    if start := _start_that_saw_the_text(run):
        _check_refittable(f"the run that {name} started from", start)


def _start_that_saw_the_text(run: Run) -> Run | None:
    """Return the run that this one started from, if it was fitted to the same sentences."""
    start = run._spec.code.init
    if not isinstance(start, StartFromRun):
        return None
    return start.run if np.array_equal(start.run.corpus.lengths, run.corpus.lengths) else None


def _refitted(run: Run, corpus: Corpus, kept: NDArray[np.bool_]) -> Run:
    """Fit a run again on part of its text. kept: [sentences] which ones that part has."""
    if run._spec.code.rerun:
        return run._spec.code.rerun(corpus)
    spec = run._spec.for_part(corpus)
    if start := _start_that_saw_the_text(run):  # or it would bring the sentences back in
        init = StartFromRun(_refitted(start, start.corpus._sentences(kept), kept), None)
        spec = replace(spec, code=spec.code._replace(init=init))
    return fit_spec(spec, read_training_text(corpus, None, None, spec.case))


def _size(text: Corpus) -> str:
    counts = {"sentence": len(text.lengths), "token": len(text.words)}
    return ", ".join(f"{count:,} {unit}{'s' * (count != 1)}" for unit, count in counts.items())
