"""From a text to a fitted run."""

import gc
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ppl_pos.analysis.convergence import is_unsettled
from ppl_pos.corpus.casing import Case
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.reading import PathLike, Source
from ppl_pos.corpus.training import TrainingText, read_training_text
from ppl_pos.corpus.vectors import Vectors
from ppl_pos.errors import InputError
from ppl_pos.fitting.checkpoint import Checkpoint, FitFingerprint, Schedule, read_plan
from ppl_pos.fitting.driver import Driver
from ppl_pos.fitting.estimating import Estimating
from ppl_pos.fitting.resolving import Init, resolve
from ppl_pos.fitting.supervision import DictionarySource
from ppl_pos.runs.class_table import carried_names
from ppl_pos.runs.folder import check_destination, is_run
from ppl_pos.runs.run import Run, load, open_run
from ppl_pos.runs.spec import FitSpec
from ppl_pos.runtime.console import announce
from ppl_pos.runtime.memory import check_memory
from ppl_pos.runtime.threads import cores
from ppl_pos.runtime.workers import connect

if TYPE_CHECKING:
    from ppl_pos.fitting.sampling import Sampling

_WORTH_COLLECTING = 5_000_000  # tokens, from which garbage is collected before a run is written


def fit(
    text: Source,
    num_tags: int | None = None,
    *,
    extra: Source | None = None,
    model: str | Callable | None = None,
    order: int | None = None,
    kernel: str | Callable | None = None,
    backend: str | None = None,
    device: str | None = None,
    init: Init = None,
    anneal: bool = True,
    approximate: bool = False,
    hull: str | None = None,
    anchors: Sequence[str] = (),
    dictionary: DictionarySource | None = None,
    vectors: Vectors | None = None,
    encoder: PathLike | None = None,
    chains: int | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    case: Case = "auto",
    letters: str | None = None,
    encoding: str | None = None,
    format: str | None = None,
    extra_format: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    progress: bool = True,
) -> Run:
    """Induce word classes from a text. Gold tags in the text are never shown to the model.

    Args:
        text: A file, a folder or an open file, or a list of them; "-" for standard input, "demo",
            or a treebank such as "ud:en_ewt"; a `Corpus`; sentences as lists of words; or n-gram
            counts or an ARPA file.
        num_tags: The number of classes. By default 20, or as many as `init` has, or those of the
            dictionary and a spare one for each kind of word that it lacks.
        extra: More text to learn from, given as `text` is. It is left out of the tagged text, the
            scores, the exported classes and the questions of `annotate`.
        model: A built-in model's name, "FILE.py[:function]", or a program, which is a function of
            `(corpus, num_tags)`. By default "pyp-1hmm-ending", or with a dictionary or another
            kernel "pyp-1hmm-shape".
        order: 2 for tag bigrams, or 3 for tag trigrams. By default the program's own; a sampler's 3
            becomes 2 with more than 405 classes on a large text.
        kernel: The inference method: "type", "token" or "type-then-token" for random measures;
            "lbfgs", "em", "svi" or "nuts" for a `HiddenMarkov`; or "FILE.py[:name]" or a kernel's
            constructor. A built-in model has its own default. Other programs get "type", "lbfgs",
            or with a network "svi".
        backend: "numpyro" or "pyro". By default NumPyro, unless the program is written for Pyro.
        device: The torch device, such as "cuda", for an encoder, or for a Pyro program with a
            `HiddenMarkov`.
        init: The starting classes: "frequency", "random", "merging", a model that is not sampled,
            such as "brown", "FILE.py[:function]", a finished run or its folder, or a function like
            `ppl_pos.inference.init_at_random`. A sampler also takes `init_to_median` and the like.
        anneal: Whether to anneal a sampler's type-level warm-up, or "exchange" without `init`.
            A start from "merging", which is the usual default, or from a run is never annealed.
            Turn it off to stay near any other `init`.
        approximate: Whether to use the biased sampler of Blunsom and Cohn (2011).
        hull: How an anchor model or initializer represents the contexts of words: "brown" (the
            default), "cca", "best-fit" or "random".
        anchors: The anchor words of the first classes, for an anchor model or initializer.
        dictionary: A file, or a mapping from words to the names of the classes they may take.
        vectors: Pretrained word vectors for the default model, or for a program with a parameter
            `vectors`: a file in the text format of word2vec, GloVe or fastText, or a mapping from
            words to vectors.
        encoder: A pretrained encoder: its name on the Hugging Face hub, or its folder. The default
            model and the tagger of `annotate` use its vectors as far as it knows the language, and
            a program finds them in `corpus.token_vectors` and `corpus.word_vectors`.
        chains: The number of chains, or of an optimizer's starts; by default 2. The classes come
            from the one with the highest mean log joint.
        sweeps: The number of iterations of each chain. A sampler spends the first half on warm-up,
            and an optimizer may stop sooner. The default depends on the start, the kernel and the
            size of the text.
        seed: The random seed. The same seed, text and settings give the same run on one machine.
        case: Which capitals to make lower case: "auto" for those that only mark the start of a
            sentence, "lower" for all, and "keep" for none.
        letters: Signs that are letters in this language, such as ":+=", so that raw text is not
            cut at them. The run keeps them for new text.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        format: The format of files, as `--format` takes it, such as "prose", "conllu" or
            "jsonl:tokens". By default it is detected, but never as prose.
        extra_format: The format of the extra text's files, if it is not `format`.
        out: A folder in which to save the run, and checkpoints on the way.
        overwrite: Whether to replace a run that is already in that folder.
        resume: Whether to continue the fit in that folder. More `sweeps` extend a finished one.
        scheduler: The address of a Dask scheduler, whose workers then run the chains.
        progress: Whether to show progress on standard error.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> run = ppl_pos.fit(text, 2, model="brown", progress=False)
        >>> run.top_words()
        [['the', 'a'], ['dog', 'cat']]
    """
    folder = None if out is None else Path(out)
    if resume and (folder is None or overwrite):
        raise InputError("--resume needs the run's folder as --out, and no --overwrite")
    if folder:
        check_destination(folder, overwrite or resume, can_resume=True)
    plan = read_plan(folder) if folder and not overwrite else None
    training = read_training_text(text, encoding, format, case, extra, extra_format, letters)
    training = training.encoded(encoder, device, progress)
    spec = resolve(
        training, num_tags=num_tags, model=model, order=order, kernel=kernel, backend=backend,
        device=device, init=init, anneal=anneal, approximate=approximate, hull=hull,
        anchors=anchors, dictionary=dictionary, vectors=vectors, chains=chains, sweeps=sweeps,
        seed=seed, encoding=encoding, earlier=plan.begun.defaults if plan else {},
    )  # fmt: skip
    if plan and resume:  # its length holds unless another is asked for
        saved = plan.schedule
        spec = replace(
            spec,
            chains=saved.chains if chains is None else spec.chains,
            sweeps=saved.sweeps if sweeps is None else spec.sweeps,
        )
    return fit_spec(spec, training, folder, overwrite, resume, scheduler, progress, encoding)


def fit_spec(
    spec: FitSpec,
    training: TrainingText,
    folder: Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
    encoding: str | None = None,
) -> Run:
    """Make the fit that a spec describes. The other arguments have no effect on the result.

    It checks the memory, opens the checkpoint, runs the chains, and saves the run.
    """
    spec = replace(spec, letters=training.letters or spec.letters, by_line=training.by_line)
    corpus, method = training.corpus, _fitting_method(training.corpus, spec)
    memory = check_memory(method.memory(0 if scheduler else min(spec.chains, cores())))

    schedule, checkpoint = Schedule.of(spec), None
    if folder:
        identity = FitFingerprint.of(spec, corpus, method.fingerprint())
        if resume:
            checkpoint = Checkpoint.resume(folder, identity, schedule)
        else:
            checkpoint = Checkpoint.fresh(folder, identity, schedule, overwrite)
        if checkpoint.finished:
            announce(f"{folder} is finished already; more --sweeps would extend it", progress)
            return load(folder, encoding=encoding, learned=False)
        schedule = checkpoint.schedule

    with connect(scheduler) if scheduler else nullcontext() as cluster:
        size = _describe_size(corpus, spec, None if cluster else memory)
        notes = (*spec.notes, _describe_encoder(corpus, spec))
        for line in (*training.description.split("\n"), size, *notes, method.describe()):
            announce(line, progress)
        if checkpoint and checkpoint.resumed:
            announce(f"Going on from the checkpoint in {folder}", progress)
            announce(_describe_warmup(schedule) * spec.is_sampled, progress)
        elif resume:
            announce(f"{folder} has nothing to resume, so this is a new fit", progress)
        run = method.run(schedule, Driver(checkpoint, cluster, progress))

    if corpus.frequencies.sum() > _WORTH_COLLECTING:
        gc.collect()  # the kernel's arrays, to make room for writing
    run._document = training.document
    if folder and resume and is_run(folder):
        run._class_names = carried_names(open_run(folder, encoding=encoding), run, folder)
    if folder and checkpoint:
        run._write(folder, overwrite or resume)  # it keeps the run even if the folder is now taken
        checkpoint.finish(is_unsettled(run._posterior, spec.num_tags))
        if isinstance(method, Estimating):
            method.trim(checkpoint)
    return run


def _fitting_method(corpus: Corpus, spec: FitSpec) -> "Sampling | Estimating":
    if not spec.is_sampled:
        return Estimating(corpus, spec)
    from ppl_pos.fitting.sampling import Sampling  # importing JAX takes longer than some estimators

    return Sampling(corpus, spec)


def _describe_warmup(schedule: Schedule) -> str:
    """Say so if the warm-up is over half, as when a run that had not settled is extended."""
    kept = schedule.sweeps - schedule.warmup
    line = f"It had not settled, so {schedule.warmup} sweeps are warm-up, and {kept} will be kept"
    return line * (schedule.warmup > kept)


def _describe_encoder(corpus: Corpus, spec: FitSpec) -> str:
    """Say how much the vectors count. The program has been run by now, so its use of them shows."""
    if not (encoded := corpus._encoded):
        return ""
    if not encoded.weight or vars(corpus).keys() & {"token_vectors", "word_vectors"}:
        return str(encoded)
    return f"{encoded}. But only annotate will use them, since {spec.model} does not"


def _describe_size(corpus: Corpus, spec: FitSpec, memory: float | None) -> str:
    return (
        f"Fitting {spec.model} with {spec.num_tags} classes to "
        f"{corpus.frequencies.sum():,} tokens of {len(corpus.vocabulary):,} word types in "
        f"{corpus._num_sentences:,} sentences"
    ) + (f", in about {memory / 1e9:.1f} GB" if memory else "")
