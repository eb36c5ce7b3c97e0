"""From a text to a fitted run."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

from ppl_pos import catalogue as zoo
from ppl_pos.analysis.convergence import drift
from ppl_pos.backends import check_backend
from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.ngrams.reading import read_ngrams
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.estimators.catalogue import INITIALIZERS
from ppl_pos.fitting.checkpoint import Checkpoint
from ppl_pos.fitting.from_run import StartFromRun
from ppl_pos.fitting.job import Job, Venue
from ppl_pos.fitting.limits import MOST_TAGS, check_memory, check_words
from ppl_pos.fitting.options import Choices, make_plan
from ppl_pos.fitting.progress import announce, describe_job
from ppl_pos.fitting.resuming import identify, with_typed_names
from ppl_pos.fitting.supervision import supervise
from ppl_pos.runs.folder import check_destination
from ppl_pos.runs.record import Record
from ppl_pos.runs.run import Run, load
from ppl_pos.runtime.threads import Schedule, cores
from ppl_pos.runtime.workers import connect

_DEFAULT_TAGS = 20

Init: TypeAlias = str | Callable | os.PathLike[str] | Run | None


def fit(
    text: Source,
    num_tags: int | None = None,
    *,
    model: str | Callable = zoo.DEFAULT_MODEL,
    order: int | None = None,
    kernel: str | Callable | None = None,
    backend: str | None = None,
    device: str | None = None,
    init: Init = None,
    anneal: bool = True,
    approximate: bool = False,
    hull: str | None = None,
    anchors: Sequence[str] = (),
    dictionary: PathLike | Mapping[str, str | Iterable[str]] | None = None,
    chains: int | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    case: Case = "auto",
    encoding: str | None = None,
    format: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    progress: bool = True,
) -> Run:
    """Induce word classes. Gold tags in the text are never shown to the model.

    Args:
        text: a file, a folder or an open file, or a list of them; "-", "demo" or "ud:en_ewt";
            a `Corpus`; sentences as lists of words; or n-gram counts or an ARPA file.
        num_tags: how many classes. By default 20, or as many as the dictionary or `init` has.
        model: a built-in name, "FILE.py[:function]", or a program `(corpus, num_tags)`.
        order: 2 or 3, passed to the program: tag bigrams or trigrams.
        kernel: "type", "token" or "type-then-token" for random measures; "lbfgs", "em", "svi" or
            "nuts" for a `HiddenMarkov`; or "FILE.py[:name]" or a kernel's constructor. By default a
            built-in model's own, and for any other "type", "lbfgs", or with a network "svi".
        backend: "numpyro" or "pyro". By default NumPyro, unless the program has Pyro's sites.
        device: of torch, such as "cuda", for a Pyro program with a `HiddenMarkov`.
        init: "frequency", "random", "merging", a model that is not sampled, such as "brown",
            "FILE.py[:function]", a finished run or its folder, or a kernel's `init_strategy`.
        anneal: let frequent words move freely at first. Turn it off to stay near a good `init`.
        approximate: use the biased sampler of Blunsom and Cohn (2011).
        hull: of an anchor model or initializer: "brown" (the default), "cca", "best-fit", "random".
        anchors: of an anchor model or initializer: the anchor words of the first classes.
        dictionary: a file, or a mapping from words to the names of the classes they may take.
        chains: how many chains, or starts of an optimizer; by default 2. The classes come from the
            one with the highest mean log joint.
        sweeps: per chain. The first half of a sampler's is warm-up, and an optimizer may stop
            sooner. The default depends on the model and the kernel.
        seed: the same seed, text and settings give the same run on one machine.
        case: "auto" folds sentence-initial capitals, "lower" all capitals, and "keep" none.
        encoding: of files that are not UTF-8 and have no byte-order mark.
        format: of files: "text", "prose", "conllu", "conllx", "columns", "slash", "counts" or
            "arpa". All but prose are detected.
        out: a folder to save the run in, and checkpoints on the way.
        overwrite: replace a run that is already in that folder.
        resume: go on with the fit in that folder, or with more `sweeps`, extend it.
        scheduler: the address of a Dask scheduler, whose workers then run the chains.
        progress: show progress on standard error.
    """
    folder = None if out is None else Path(out)
    if resume and (folder is None or overwrite):
        raise InputError("--resume needs the run's folder as --out, and no --overwrite")
    if folder is not None:
        check_destination(folder, overwrite or resume)
    chains = None if chains is None else checked_integer("chains", chains, 1)
    sweeps = None if sweeps is None else checked_integer("sweeps", sweeps, 1)
    seed = checked_integer("seed", seed, 0)
    check_backend(backend)
    function, usual_kernel = zoo.resolve_model(model, order)
    start = start_from(init, encoding)

    document, casing, corpus, description = _read(text, encoding, format, case)
    check_words(corpus)
    supervision = supervise(dictionary, corpus, casing, encoding)
    num_tags = _number_of_tags(num_tags, corpus, supervision.names, start)
    allowed = {word: sorted(tags) for word, tags in supervision.tags.items()}

    anchoring = _anchor_options(hull, anchors, corpus, casing)
    choices = Choices(
        model,
        kernel or usual_kernel,
        start,
        approximate,
        anchoring,
        chains,
        sweeps,
        backend,
        device,
    )
    plan = make_plan(choices, function, corpus, num_tags, supervision.tags)
    needed = check_memory(plan.memory(0 if scheduler else min(plan.chains, cores())))
    name, schedule = zoo.describe(model), Schedule(plan.chains, plan.sweeps, seed, plan.sweeps // 2)
    settings = {
        "model": name,
        "order": order and int(order),
        "kernel": plan.kernel and zoo.describe(plan.kernel),
        "backend": plan.backend,
        "init": start and zoo.describe(start),
        "anneal": bool(anneal),
        "approximate": bool(approximate),
        **anchoring,
        "num_tags": num_tags,
        "case": casing.case,
    }
    checkpoint = None
    if folder is not None:
        identity = identify(settings, corpus, allowed, plan)
        if resume:
            asked = {
                "chains": chains and plan.chains,
                "sweeps": sweeps and plan.sweeps,
                "seed": seed,
            }
            checkpoint = Checkpoint.resume(folder, identity, schedule, asked)
        else:
            checkpoint = Checkpoint.fresh(folder, identity, schedule, overwrite)
        if checkpoint.finished:
            announce(f"{folder} is finished already; more --sweeps would extend it", progress)
            return load(folder, encoding=encoding)
        schedule = checkpoint.schedule

    job = Job(name, corpus, num_tags, schedule, plan.init, supervision.tags, anneal)
    with connect(scheduler) if scheduler else nullcontext() as cluster:
        announce(description, progress)
        announce(describe_job(job, None if cluster else needed), progress)
        outcome = plan.run(job, Venue(progress, checkpoint, cluster))
    timing = {"chains": schedule.chains, "sweeps": schedule.sweeps, "seed": seed}
    record = Record(
        settings={"version": version("ppl-pos"), **settings, **timing},
        corpus=corpus,
        casing=casing,
        dictionary=allowed,
        class_names=supervision.names + ("",) * (num_tags - len(supervision.names)),
        **outcome._asdict(),
    )
    if folder is None or checkpoint is None:
        return Run(record, lambda: document)
    run = Run(with_typed_names(record, folder, encoding) if resume else record, lambda: document)
    run._write(folder, overwrite or resume)  # which keeps the run even if the folder is now taken
    checkpoint.finish(drifting=drift(record.posterior) is not None)
    return run


def _read(
    text: Source, encoding: str | None, format: str | None, case: Case
) -> tuple[Document, Casing, Corpus, str]:
    """The text as it was and as the model sees it, and in words how it was read."""
    if ngrams := read_ngrams(text, encoding, format, case):
        listed = Document.from_sentences([word] for word in ngrams.corpus.vocabulary)
        return listed, ngrams.casing, ngrams.corpus, ngrams.description
    document = read(text, encoding, format)
    casing = Casing.learn(case, document.sentences)
    corpus = Corpus.from_sentences(casing.apply(document.sentences))
    return document, casing, corpus, document.describe()


def start_from(init: Init, encoding: str | None = None) -> str | Callable | None:
    """A run or its folder becomes an initializer. A built-in name outranks a folder's."""
    if isinstance(init, Run):
        return StartFromRun(init._record, None)
    if isinstance(init, str | os.PathLike) and init not in INITIALIZERS and Path(init).is_dir():
        return StartFromRun(load(init, encoding=encoding)._record, Path(init))
    return os.fspath(init) if isinstance(init, os.PathLike) else init


def checked_integer(name: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) < 2**31:
        raise InputError(f"{name} must be an integer from {least} to {2**31 - 1}, not {value!r}")
    return int(value)


def _number_of_tags(asked: int | None, corpus: Corpus, names: tuple[str, ...], init: Any) -> int:
    inherited = init.record.num_tags if isinstance(init, StartFromRun) else 0
    usual = max(len(names), inherited) or _DEFAULT_TAGS
    num_tags = usual if asked is None else checked_integer("tags", asked, 1)
    if num_tags > MOST_TAGS:
        raise InputError(f"{num_tags:,} tags are past the limit of {MOST_TAGS:,}")
    if num_tags < inherited:
        raise InputError(
            f"the run to start from has {inherited} classes, but there are {num_tags} tags"
        )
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


def _anchor_options(
    hull: str | None, anchors: Sequence[str], corpus: Corpus, casing: Casing
) -> dict[str, Any]:
    """Those that are set, with the anchors as the model sees them."""
    if isinstance(anchors, str):
        raise InputError(f"anchors takes a list of words, as in [{anchors!r}]")
    forms = [casing.form_in(corpus._ids, word) for word in anchors]
    if None in forms:
        raise InputError(f"the anchor {anchors[forms.index(None)]!r} is not in the text")
    return {name: value for name, value in (("hull", hull), ("anchors", forms)) if value}
