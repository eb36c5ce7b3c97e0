"""From a text to a fitted run."""

from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from numbers import Integral
from pathlib import Path

import numpy as np

from ppl_pos.analysis.convergence import verdict
from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError, UnsupportedProgramError
from ppl_pos.inference.fitted import fit_measures
from ppl_pos.inference.program import Program
from ppl_pos.runs import zoo
from ppl_pos.runs.chains import Schedule, run_chains, to_posterior
from ppl_pos.runs.folder import check_destination
from ppl_pos.runs.progress import show_progress
from ppl_pos.runs.record import Record
from ppl_pos.runs.run import Run
from ppl_pos.runs.supervision import supervise

_DEFAULT_TAGS = 20


def fit(
    text: Source,
    num_tags: int | None = None,
    *,
    model: str | Callable = zoo.DEFAULT_MODEL,
    order: int | None = None,
    kernel: str | Callable | None = None,
    init: str | Callable | None = None,
    approximate: bool = False,
    dictionary: PathLike | Mapping[str, str | Iterable[str]] | None = None,
    chains: int = 2,
    sweeps: int | None = None,
    seed: int = 0,
    case: Case = "auto",
    encoding: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Induce word classes. Gold tags in the text are never shown to the model.

    Args:
        text: a file, a list of files, "demo", a `Corpus`, or sentences as lists of words.
        num_tags: how many classes. By default 20, or as many as the dictionary names.
        model: a built-in name, "FILE.py[:function]", or a program `(corpus, num_tags)`.
        order: 2 or 3, passed to the program: tag bigrams or trigrams.
        kernel: "type", "token", "type-then-token", "FILE.py[:name]", or a kernel's constructor.
            By default a built-in model's own, and "type" for any other.
        init: "frequency", "random", "FILE.py[:function]", or a kernel's `init_strategy`.
        approximate: use the biased sampler of Blunsom and Cohn (2011).
        dictionary: a file, or a mapping from words to the names of the classes they may take.
        chains: how many chains. The classes come from the one with the highest mean log joint.
        sweeps: per chain; the first half is warm-up. By default 500 for "token", and else 200.
        seed: the same seed, text and settings give the same run on one machine.
        case: "auto" folds sentence-initial capitals, "lower" all capitals, and "keep" none.
        encoding: of files that are not UTF-8 and have no byte-order mark.
        out: a folder to save the run in.
        overwrite: replace a run that is already in that folder.
        progress: show progress on standard error.
    """
    if out is not None:
        check_destination(Path(out), overwrite)
    function, usual_kernel = zoo.resolve_model(model, order)
    kernel = kernel or usual_kernel
    if sweeps is None:
        sweeps = 500 if kernel == "token" else 200
    schedule = Schedule(
        _integer("chains", chains, 1), _integer("sweeps", sweeps, 1), _integer("seed", seed, 0)
    )

    document = read(text, encoding)
    casing = Casing.learn(case, document.sentences)
    corpus = Corpus.from_sentences(casing.apply(document.sentences))
    supervision = supervise(dictionary, corpus, casing, encoding)
    num_tags = _number_of_tags(num_tags, corpus, supervision.names)

    arguments = (corpus, num_tags)
    program = Program(function, arguments, {})
    _check_program(program, corpus, num_tags)
    sampler = zoo.build_kernel(
        kernel,
        function,
        schedule.warmup,
        init_strategy=zoo.resolve_initializer(init),
        dictionary=supervision.tags,
        approximate=approximate,
    )
    title = (
        f"Fitting {zoo.describe(model)} with {num_tags} classes to {len(corpus.words):,} tokens "
        f"of {len(corpus.vocabulary):,} word types in {len(corpus.lengths):,} sentences"
    )
    with show_progress(title, schedule, progress) as on_sweep:
        results = run_chains(sampler, program, arguments, schedule, on_sweep)

    posterior = to_posterior(results, schedule.warmup)
    best = int(np.argmax(posterior["sample_stats"]["lp"].to_numpy().mean(axis=1, dtype=float)))
    hyperparameters = program.evaluate_now(results[best].last_values).hyperparameters
    transitions, emissions = fit_measures(
        program.structure, results[best].tags, np.asarray(hyperparameters), schedule.seed
    )
    record = Record(
        settings={
            "version": version("ppl-pos"),
            "model": zoo.describe(model),
            "order": order,
            "kernel": zoo.describe(kernel),
            "init": init and zoo.describe(init),
            "approximate": bool(approximate),
            "num_tags": num_tags,
            **schedule._asdict(),
            "case": case,
        },
        corpus=corpus,
        casing=casing,
        dictionary={word: sorted(tags) for word, tags in supervision.tags.items()},
        class_names=supervision.names + ("",) * (num_tags - len(supervision.names)),
        classes=results[best].tags,
        transitions=transitions,
        emissions=emissions,
        posterior=posterior,
        verdict=verdict(posterior, [result.tags for result in results], best),
    )
    run = Run(record, lambda: document)
    if out is not None:
        run._write(Path(out), overwrite)  # which keeps the run even if the folder is now taken
    return run


def _integer(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) < 2**31:
        raise InputError(f"{name} must be an integer from {least} to {2**31 - 1}, not {value!r}")
    return int(value)


def _number_of_tags(asked: int | None, corpus: Corpus, names: tuple[str, ...]) -> int:
    num_tags = (len(names) or _DEFAULT_TAGS) if asked is None else _integer("tags", asked, 1)
    if num_tags > len(corpus.vocabulary):
        raise InputError(
            f"{num_tags} tags are more than the text's {len(corpus.vocabulary)} word types: "
            "use fewer tags or more text"
        )
    if num_tags < len(names):
        raise InputError(
            f"the dictionary names {len(names)} classes, but there are {num_tags} tags"
        )
    return num_tags


def _check_program(program: Program, corpus: Corpus, num_tags: int) -> None:
    """A run's classes and its tagger are those of the text and the tags that were asked for."""
    emitted = program.structure.corpus
    if emitted.vocabulary != corpus.vocabulary or not np.array_equal(emitted.words, corpus.words):
        raise UnsupportedProgramError("fit needs a program that emits the words of its corpus")
    if program.structure.num_tags != num_tags:
        raise UnsupportedProgramError(
            f"the program has {program.structure.num_tags} tags, but was asked for {num_tags}"
        )
