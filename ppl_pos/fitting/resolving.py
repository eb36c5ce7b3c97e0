"""From the options that a user gives to a `FitSpec`. Every default of a fit is chosen here."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from ppl_pos.backends import backend_and_kernel
from ppl_pos.catalogue import (
    INITIALIZERS,
    KERNELS,
    MODELS,
    MOST_DENSE_TAGS,
    Model,
    default_model,
    find_model,
    kernel_of,
    models_taking,
    options_of,
)
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.corpus.training import TrainingText
from ppl_pos.corpus.vectors import Pretrained, Vectors
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.fitting.supervision import DictionarySource, Supervision, supervise
from ppl_pos.inference.collapsed.schedule import Pace
from ppl_pos.runs.folder import is_run
from ppl_pos.runs.run import Run, open_run
from ppl_pos.runs.spec import FitSpec, UserCode, check_enough_words
from ppl_pos.runtime.user_code import (
    check_call,
    default_of,
    describe,
    goes_by_site,
    load_file,
    takes,
)

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram


class StartFromRun:
    """An initializer that tags the text with a finished run. Any further classes start empty."""

    def __init__(self, run: Run, folder: Path | None) -> None:
        self.run, self.__name__ = run, "a run" if folder is None else str(folder)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only what tags, without the draws, the gold tags or the user's kernel."""
        run, spec = self.run, replace(self.run._spec, code=UserCode())
        return vars(self) | {"run": Run(spec, run.corpus, run._chains, run._model, run.verdict)}

    def __call__(self, corpus: Corpus, num_tags: int, rng: np.random.Generator) -> NDArray:
        tags = self.run._tagger.prepare(corpus.decode(corpus.words)).decode(viterbi=False)
        if not corpus._has_context:  # a listed word is no whole sentence
            ids = self.run.corpus._ids_of(corpus.vocabulary)
            tags[ids >= 0] = self.run._words_by_class.argmax(axis=1)[ids[ids >= 0]]
        return tags


Init: TypeAlias = str | Callable | os.PathLike[str] | Run | None

_DEFAULT_TAGS, _DEFAULT_CHAINS, _DEFAULT_HULL = 20, 2, "brown"
_SWEEPS_OF_A_USERS_KERNEL = 200
_KERNEL_CLASSES = {"TypeGibbs": "type", "TokenGibbs": "token"}
MOST_TAGS = 32_766  # with the boundary, they are stored in 16 bits
_REFUSED = {
    "order": "{model} is a model of tag bigrams, so its order cannot be {value}",
    "kernel": "{model} takes no kernel",
    "backend": "{model} takes no backend",
    "device": "only a Pyro program with a HiddenMarkov site takes a device, or an --encoder",
    "init": "{model} takes no initializer",
    "approximate": "{model} takes no approximate sampler",
    "hull": "only an anchor model or initializer takes hull",
    "anchors": "only an anchor model or initializer takes anchors",
    "dictionary": "{model} takes no dictionary",
    "vectors": "{model} takes no vectors: leave out --model, or give a program of your own the "
    "parameter `vectors`",
}
_WITHOUT_EFFECT = {  # releases have accepted these, so an error would break programs that work
    "anneal": "this fit of {model} has no annealed warm-up, so --no-anneal has no effect",
    "chains": "{model} has no random start, so it runs as one chain",
    "sweeps": "{model} takes each word once, so sweeps has no effect",
    "seed": "{model} draws nothing at random, so the seed has no effect",
}


def resolve(
    text: TrainingText,
    *,
    num_tags: int | None = None,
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
    vectors: Vectors | Pretrained | None = None,
    chains: int | None = None,
    sweeps: int | None = None,
    seed: int = 0,
    encoding: str | None = None,
    earlier: Mapping[str, Any] = {},
) -> FitSpec:
    """Check the options of `fit`, and fill in their defaults.

    earlier: the defaults of the release that began the fit, which outrank today's.
    """
    kernel, backend = _kernel_by_name(kernel, backend)
    if model is None:
        model = earlier.get("model") or default_model(kernel, dictionary, vectors)
    entry, corpus = find_model(model).with_program(earlier.get("program")), text.corpus
    if backend not in (None, "numpyro", "pyro"):
        raise InputError(f"backend must be numpyro or pyro, not {backend!r}")
    start = start_from(init, encoding)
    supervision = supervise(dictionary, text, encoding)
    pretrained = _pretrained(vectors, entry, corpus, encoding)
    asked = FitSpec(  # None and 0 stand for the defaults
        model=entry.name,
        order=order,
        kernel=describe(kernel) if kernel else None,
        backend=cast(Any, backend),
        init=describe(start) if start else None,
        anneal=bool(anneal),
        approximate=bool(approximate),
        hull=hull,
        anchors=_anchors(anchors, text),
        num_tags=_number_of_tags(num_tags, corpus, supervision, start, earlier),
        case=text.casing.case,
        program=entry.program,
        extra_sentences=corpus._num_extra,
        vectors=vectors is not None,
        chains=0 if chains is None else checked_integer("chains", chains, 1),
        sweeps=0 if sweeps is None else checked_integer("sweeps", sweeps, 1),
        seed=checked_integer("seed", seed, 0),
        is_sampled=False,
        folded=text.casing.folded,
        dictionary=supervision.seen,
        unseen_entries=supervision.unseen,
        class_names=supervision.names,
        device=device,
        sums_out=earlier.get("sums_out", True),
        weighs_counts=earlier.get("weighs_counts", True),
        notes=(pretrained.description,) if pretrained else (),
        code=UserCode(
            entry.function if callable(entry.function) else None,
            _code_of(kernel, "kernel", KERNELS) if entry.is_program else None,
            _code_of(start, "initializer", INITIALIZERS),
            pretrained,
        ),
    ).with_encoder_of(corpus)
    spec = _with_kernel(asked, corpus, earlier)
    if isinstance(corpus, Counted):
        _check_needs_no_text(corpus, spec)
    spec = _with_order(spec, corpus, earlier)
    if spec.is_sampled and spec.code.model and not spec.code.kernel and corpus._has_context:
        spec = _with_program(spec, corpus, is_free=not (asked.kernel or earlier.get("kernel")))
    spec = _with_start(spec, earlier)
    if spec.encoder and "device" not in _options_used(spec):  # it was for the encoder alone
        asked, spec = replace(asked, device=None), replace(spec, device=None)
    _check_all_are_used(asked, spec)
    return _with_schedule(_with_annealing(spec), corpus, earlier)


def _kernel_by_name(kernel: str | Callable | None, backend: str | None) -> tuple[Any, str | None]:
    """Turn the class of a built-in kernel into its name, and that of Pyro into its backend too."""
    if not (kernel is None or isinstance(kernel, str) or callable(kernel)):
        raise InputError(
            "kernel takes a name, or a class or function that builds one from a program, as in "
            "functools.partial(TokenGibbs, move=swap), and not a kernel that is built already"
        )
    if isinstance(kernel, type):
        for library, package in (("numpyro", "inference"), ("pyro", "pyro")):
            if kernel.__module__ == f"ppl_pos.{package}.kernels" and backend in (None, library):
                name = _KERNEL_CLASSES.get(kernel.__name__, kernel)
                return name, "pyro" if library == "pyro" else backend
    return kernel, backend


def _with_kernel(spec: FitSpec, corpus: Corpus, earlier: Mapping[str, Any]) -> FitSpec:
    """Choose the library and the kernel. A user's program is run to see what it needs."""
    entry = spec.entry
    if not entry.is_program:
        return replace(spec, kernel=None, backend=None, order=None)
    if spec.order is not None:
        check_call(entry.load(), f"model {entry.name}", "corpus", "num_tags", order=spec.order)
    backend: Any = spec.backend or entry.backend
    usual = entry.kernel
    if usual is None:
        backend, usual = backend_and_kernel(spec.function(), corpus, spec.num_tags, spec.backend)
        usual = earlier.get("kernel") or kernel_of(spec.function()) or usual
    kernel = spec.kernel or usual
    is_sampled = KERNELS[usual if spec.code.kernel else kernel].kind == "collapsed"
    if KERNELS[usual].kind == "collapsed" and not is_sampled:
        names = ", ".join(name for name in KERNELS if KERNELS[name].kind == "collapsed")
        raise InputError(
            f"{kernel} fits a program with a HiddenMarkov site, such as feature-hmm; this model "
            f"takes {names}"
        )
    return replace(spec, kernel=kernel, backend=backend, is_sampled=is_sampled)


def _with_order(spec: FitSpec, corpus: Corpus, earlier: Mapping[str, Any]) -> FitSpec:
    """Take the program's own order, or bigrams where a sampler cannot have its trigrams."""
    if spec.order is not None:
        return replace(spec, order=int(spec.order))
    order = default_of(function := spec.function(), "order")
    is_free = order == 3 and "order" not in getattr(function, "keywords", ())  # of a partial
    if is_free and "order" in earlier:
        return replace(spec, order=earlier["order"])
    if spec.is_sampled and is_free and (cause := _why_no_trigrams(corpus, spec.num_tags)):
        return replace(spec, order=2, notes=(*spec.notes, f"Using tag bigrams, because {cause}"))
    return replace(spec, order=order if type(order) is int and order >= 0 else None)


def _with_program(spec: FitSpec, corpus: Corpus, is_free: bool) -> FitSpec:
    """Read a user's program. is_free: whether to choose another kernel if it needs one.

    A site that is summed out says which tags a word has, and would be idle if each had one.
    """
    program, kernel = spec.bind(corpus), spec.kernel
    if is_free and not program.latent.can_tie_words:
        kernel = "token"
    elif is_free and program.latent.summed and not program.structure.ties_each_word:
        kernel = "type-then-token"
    return replace(spec, kernel=kernel, code=spec.code._replace(bound=program))


def _with_start(spec: FitSpec, earlier: Mapping[str, Any]) -> FitSpec:
    """Choose a sampler's start. A dictionary has one of its own, and so may a user's kernel."""
    if spec.code.init and goes_by_site(spec.code.init) and not spec.is_sampled:
        raise InputError(
            f"{spec.init} chooses a value for each site, but this fit starts from classes: give a "
            "name such as 'brown', or a function like init_at_random"
        )
    if spec.is_sampled and not (spec.init or spec.dictionary or spec.code.kernel):
        plain = "random" if spec.kernel == "token" else "frequency"
        best = plain if spec.code.bound and not _merging_sees_all(spec.code.bound) else "merging"
        spec = replace(spec, init=earlier.get("init") or best)
    return replace(spec, hull=spec.hull or _DEFAULT_HULL) if _is_anchored(spec) else spec


def _merging_sees_all(program: "BoundProgram") -> bool:
    """Tell whether the search of the merged start scores what decides this program's classes.

    It reads only the measures, and it fills every class, as a truncated prior would not.
    """
    return not (program.tabulated or program.general or program.structure.truncated)


def _with_annealing(spec: FitSpec) -> FitSpec:
    """Record whether the fit anneals. A user's kernel is built, to see what it does."""
    if not (spec.is_sampled and spec.code.kernel):
        can_anneal = spec.is_sampled or spec.init is None  # an estimator stays near its start
        return replace(spec, anneal=spec.anneal and can_anneal and "anneal" in _options_used(spec))
    from ppl_pos.inference.mcmc_adapter import collapsed_kernels  # which imports JAX

    options: dict[str, Any] = {"approximate": True} if spec.approximate else {}
    if not spec.anneal or (_starts_annealed(spec) and takes(spec.code.kernel, "anneal")):
        options["anneal"] = False
    spec = replace(spec, code=spec.code._replace(kernel=partial(spec.code.kernel, **options)))
    kernels = collapsed_kernels(spec.build_kernel(spec.function()))
    if not (configs := [kernel._config for kernel in kernels]):
        return replace(spec, anneal=not options.keys() & {"anneal"})
    return replace(
        spec,
        inner_kernel="type" if all(config.one_tag_per_word for config in configs) else "token",
        anneal=any(config.anneals for config in configs),
        approximate=any(config.approximate for config in configs),
    )


def _with_schedule(spec: FitSpec, corpus: Corpus, earlier: Mapping[str, Any]) -> FitSpec:
    """Choose the number of chains and their length."""
    method, used = spec.method, _options_used(spec)
    sweeps = _SWEEPS_OF_A_USERS_KERNEL if spec.code.kernel else method.sweeps
    if spec.merges and method.sweeps_after_merging and not spec.code.kernel:
        pace = Pace.of(corpus.frequencies.sum()) if method.one_tag_per_word else Pace()
        sweeps = pace.sweeps(method.sweeps_after_merging)
    return replace(
        spec,
        chains=(spec.chains or _DEFAULT_CHAINS) if "chains" in used else 1,
        sweeps=spec.sweeps if spec.sweeps and "sweeps" in used else earlier.get("sweeps", sweeps),
    )


def _check_all_are_used(asked: FitSpec, spec: FitSpec) -> None:
    """Refuse, or warn of, each option that asks for something that this fit does not do."""
    special = {
        "order": asked.order not in (None, 2) and repr(asked.order),
        "kernel": asked.kernel,
        "backend": asked.backend,
        "device": asked.device != "cpu" and asked.device,
        "init": asked.init,
        "approximate": asked.approximate,
        "hull": asked.hull,
        "anchors": asked.anchors,
        "dictionary": asked.dictionary,
        "vectors": asked.vectors,
        "anneal": not asked.anneal,
        "chains": asked.chains > 1,
        "sweeps": asked.sweeps,
        "seed": asked.seed,
    }
    used = _options_used(spec)
    for name, value in special.items():
        if value and name not in used:
            if name in _REFUSED:
                raise InputError(_REFUSED[name].format(model=spec.model, value=value))
            warnings.warn(_WITHOUT_EFFECT[name].format(model=spec.model), stacklevel=4)


def _options_used(spec: FitSpec) -> frozenset[str]:
    """Return the options that have an effect on this fit."""
    used = options_of(spec.entry, spec.method, spec.backend)
    used |= {"hull", "anchors"} if _is_anchored(spec) else set()
    used |= {"anneal"} if spec.is_sampled and spec.code.kernel else set()
    return used - {"anneal"} if _starts_annealed(spec) else used


def _is_anchored(spec: FitSpec) -> bool:
    return "hull" in spec.entry.options or (
        spec.code.init is None and spec.init in models_taking("hull")
    )


def _starts_annealed(spec: FitSpec) -> bool:
    """Tell whether the start has good classes already, which annealing would only undo."""
    return spec.merges or isinstance(spec.code.init, StartFromRun)


def _code_of(choice: str | Callable | None, kind: str, names: Collection[str]) -> Callable | None:
    """Return the user's function that an option stands for, or None for a built-in name."""
    if callable(choice):
        return choice
    if not choice or choice in names:
        return None
    return load_file(choice, kind, [*names, *["a run's folder"] * (kind == "initializer")])


def start_from(init: Init, encoding: str | None = None) -> str | Callable | None:
    """Turn a run or its folder into an initializer. A built-in name outranks a folder's."""
    if isinstance(init, Run):
        return StartFromRun(init, None)
    is_path = isinstance(init, str | os.PathLike) and init not in INITIALIZERS
    if is_path and (is_run(folder := Path(cast(str, init))) or folder.is_dir()):
        return StartFromRun(open_run(folder, encoding=encoding), folder)
    return os.fspath(init) if isinstance(init, os.PathLike) else init


def _why_no_trigrams(corpus: Corpus, num_tags: int) -> str:
    """Say why a sampler should do without tag trigrams, or return "" if it can have them."""
    is_large = isinstance(corpus, Counted) or Pace.of(len(corpus.words)).is_large
    if num_tags > MOST_DENSE_TAGS and is_large:
        return f"trigrams of more than {MOST_DENSE_TAGS} classes are slow on a large text"
    return "the counts have no trigrams" * (isinstance(corpus, Counted) and len(corpus.orders) < 3)


def _number_of_tags(
    asked: int | None,
    corpus: Corpus,
    supervision: Supervision,
    init: Any,
    earlier: Mapping[str, Any],
) -> int:
    """Check the number of tags, or choose it.

    With a dictionary, the default is its classes and a spare one for each kind of word that it
    lacks.
    """
    inherited = init.run._spec.num_tags if isinstance(init, StartFromRun) else 0
    names = supervision.names
    usual = max(len(names), inherited) or _DEFAULT_TAGS
    if names and asked is None and not inherited and earlier.get("num_tags") != usual:
        room = max(min(len(corpus.vocabulary), MOST_TAGS) - usual, 0)
        usual += min(supervision.num_uncovered(corpus), room)
    num_tags = usual if asked is None else checked_integer("tags", asked, 1)
    if num_tags > MOST_TAGS:
        raise InputError(f"{num_tags:,} tags are past the limit of {MOST_TAGS:,}")
    if num_tags < inherited:
        raise InputError(
            f"the run to start from has {inherited} classes, but there are {num_tags} tags"
        )
    check_enough_words(num_tags, corpus)
    if num_tags < len(names):
        raise InputError(
            f"the dictionary names {len(names)} classes, but there are {num_tags} tags"
        )
    return num_tags


def _anchors(anchors: Sequence[str], text: TrainingText) -> list[str] | None:
    """Return the anchor words as the model sees them."""
    if isinstance(anchors, str):
        raise InputError(f"anchors takes a list of words, as in [{anchors!r}]")
    forms: list = [text.casing.form_in(text.corpus._ids, word) for word in anchors]
    if None in forms:
        raise InputError(f"the anchor {anchors[forms.index(None)]!r} is not in the text")
    return forms or None


def _pretrained(
    vectors: Vectors | Pretrained | None, model: Model, corpus: Corpus, encoding: str | None
) -> Pretrained | None:
    """Read the vectors. That can take minutes, so it is skipped if the model will refuse them."""
    if vectors is None or "vectors" not in model.options:
        return None
    if isinstance(vectors, Pretrained):  # as a grid reads them once
        return vectors
    return Pretrained(vectors, corpus.vocabulary, encoding)


def _check_needs_no_text(counts: Counted, spec: FitSpec) -> None:
    """Refuse a method or a start that needs more than n-grams. `Sampling` checks the program."""
    able = [name for name, model in MODELS.items() if model.reads_counts or model.kernel == "type"]
    starts = ["frequency", "random", *(name for name in able if MODELS[name].is_initializer)]
    if not (spec.is_sampled or spec.entry.reads_counts):
        raise InputError(
            f"{spec.model} needs a text. From n-grams, --model can be {', '.join(able)}, or your "
            "own program of Pitman-Yor measures"
        )
    if spec.is_sampled:
        starts.append("merging")
        if spec.code.kernel or spec.kernel != "type":
            raise InputError(
                f"{spec.model} needs a text under the kernel {spec.kernel}. From n-grams, a "
                "sampler gives each word one tag: use --kernel type"
            )
        if counts.language_model:
            raise InputError(
                f"{spec.model} needs counts, and an ARPA file has none: use --model ngram-hmm"
            )
    if spec.code.init is None and spec.init not in (None, *starts):
        raise InputError(
            f"the initializer {spec.init} needs a text, and these do not: {', '.join(starts)}"
        )
