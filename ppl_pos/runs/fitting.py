"""From a text to a fitted run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.reading import PathLike, Source, read
from ppl_pos.errors import InputError
from ppl_pos.runs import zoo
from ppl_pos.runs.folder import check_destination
from ppl_pos.runs.job import Job
from ppl_pos.runs.plans import Choices, make_plan
from ppl_pos.runs.record import Record
from ppl_pos.runs.run import Run
from ppl_pos.runs.schedule import Schedule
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
        kernel: "type", "token" or "type-then-token" for random measures; "lbfgs", "em", "svi" or
            "nuts" for a `HiddenMarkov`; or "FILE.py[:name]" or a kernel's constructor. By default a
            built-in model's own, and "type" or "lbfgs" for any other.
        init: "frequency", "random", "merging", a model that is not sampled, such as "brown",
            "FILE.py[:function]", or a kernel's `init_strategy`.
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
        out: a folder to save the run in.
        overwrite: replace a run that is already in that folder.
        progress: show progress on standard error.
    """
    if out is not None:
        check_destination(Path(out), overwrite)
    chains = None if chains is None else _integer("chains", chains, 1)
    sweeps = None if sweeps is None else _integer("sweeps", sweeps, 1)
    seed = _integer("seed", seed, 0)
    function, usual_kernel = zoo.resolve_model(model, order)

    document = read(text, encoding)
    casing = Casing.learn(case, document.sentences)
    corpus = Corpus.from_sentences(casing.apply(document.sentences))
    supervision = supervise(dictionary, corpus, casing, encoding)
    num_tags = _number_of_tags(num_tags, corpus, supervision.names)

    anchoring = _anchor_options(hull, anchors, corpus, casing)
    choices = Choices(model, kernel or usual_kernel, init, approximate, anchoring, chains, sweeps)
    plan = make_plan(choices, function, corpus, num_tags, supervision.tags)
    schedule = Schedule(plan.chains, plan.sweeps, seed)
    name = zoo.describe(model)
    outcome = plan.run(
        Job(name, corpus, num_tags, schedule, plan.init, supervision.tags, anneal, progress)
    )
    record = Record(
        settings={
            "version": version("ppl-pos"),
            "model": name,
            "order": order,
            "kernel": plan.kernel and zoo.describe(plan.kernel),
            "init": init and zoo.describe(init),
            "anneal": bool(anneal),
            "approximate": bool(approximate),
            **anchoring,
            "num_tags": num_tags,
            **schedule._asdict(),
            "case": case,
        },
        corpus=corpus,
        casing=casing,
        dictionary={word: sorted(tags) for word, tags in supervision.tags.items()},
        class_names=supervision.names + ("",) * (num_tags - len(supervision.names)),
        **outcome._asdict(),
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
