"""From a text to a fitted run."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path

from ppl_pos.analysis.convergence import drift
from ppl_pos.catalogue import DEFAULT_MODEL, find_model
from ppl_pos.corpus.casing import Case
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.reading import PathLike, Source
from ppl_pos.corpus.training import read_training_text
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import Checkpoint, Identity
from ppl_pos.fitting.estimating import Estimating
from ppl_pos.fitting.method import Method
from ppl_pos.fitting.options import Init, Options
from ppl_pos.fitting.progress import show_progress
from ppl_pos.fitting.resuming import with_typed_names
from ppl_pos.fitting.supervision import Dictionary
from ppl_pos.runs.folder import check_destination
from ppl_pos.runs.record import Record
from ppl_pos.runs.run import Run, load
from ppl_pos.runtime.console import announce
from ppl_pos.runtime.memory import check_memory
from ppl_pos.runtime.threads import cores
from ppl_pos.runtime.workers import connect


def fit(
    text: Source,
    num_tags: int | None = None,
    *,
    model: str | Callable = DEFAULT_MODEL,
    order: int | None = None,
    kernel: str | Callable | None = None,
    backend: str | None = None,
    device: str | None = None,
    init: Init = None,
    anneal: bool = True,
    approximate: bool = False,
    hull: str | None = None,
    anchors: Sequence[str] = (),
    dictionary: Dictionary | None = None,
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
    if folder:
        check_destination(folder, overwrite or resume)
    entry, training = find_model(model), read_training_text(text, encoding, format, case)
    options = Options(
        entry, training, num_tags, order=order, kernel=kernel, backend=backend, device=device,
        init=init, anneal=anneal, approximate=approximate, hull=hull, anchors=anchors,
        dictionary=dictionary, chains=chains, sweeps=sweeps, seed=seed, encoding=encoding,
    )  # fmt: skip
    corpus, method = training.corpus, _method(training.corpus, options)
    memory = check_memory(method.memory(0 if scheduler else min(options.chains, cores())))

    allowed = {word: sorted(tags) for word, tags in options.dictionary.items()}
    checkpoint = None
    if folder:
        identity = Identity.of(options.settings, corpus, allowed, method.fingerprint())
        if resume:
            given = {"chains": chains is not None, "sweeps": sweeps is not None}
            checkpoint = Checkpoint.resume(folder, identity, method.schedule, given)
        else:
            checkpoint = Checkpoint.fresh(folder, identity, method.schedule, overwrite)
        if checkpoint.finished:
            announce(f"{folder} is finished already; more --sweeps would extend it", progress)
            return load(folder, encoding=encoding)
        method.schedule = checkpoint.schedule

    with connect(scheduler) if scheduler else nullcontext() as cluster:
        announce(training.description, progress)
        announce(_describe(corpus, options, None if cluster else memory), progress)
        with show_progress(method.schedule, method.objective, progress) as on_sweep:
            outcome = method.run(on_sweep, checkpoint, cluster)

    timing = {name: getattr(method.schedule, name) for name in ("chains", "sweeps", "seed")}
    settings = {"version": version("ppl-pos"), **options.settings, **timing}
    names = options.class_names + ("",) * (options.num_tags - len(options.class_names))
    record = Record(settings, corpus, training.casing, allowed, names, *outcome)
    if folder and resume:
        record = with_typed_names(record, folder, encoding)
    run = Run(record, lambda: training.document)
    if folder and checkpoint:
        run._write(folder, overwrite or resume)  # it keeps the run even if the folder is now taken
        checkpoint.finish(drifting=drift(record.posterior) is not None)
    return run


def _method(corpus: Corpus, options: Options) -> Method:
    if options.method.kind != "collapsed":
        return Estimating(corpus, options)
    from ppl_pos.fitting.sampling import Sampling  # importing JAX takes longer than some estimators

    return Sampling(corpus, options)


def _describe(corpus: Corpus, options: Options, memory: float | None) -> str:
    return (
        f"Fitting {options.model.name} with {options.num_tags} classes to "
        f"{corpus.frequencies.sum():,} tokens of {len(corpus.vocabulary):,} word types in "
        f"{corpus._num_sentences:,} sentences"
    ) + (f", in about {memory / 1e9:.1f} GB" if memory else "")
