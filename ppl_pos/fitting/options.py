"""The options of a fit: checked once against the catalogue, and with every default filled in."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from ppl_pos import catalogue
from ppl_pos.backends import backend_and_kernel
from ppl_pos.catalogue import (
    INITIALIZERS,
    KERNELS,
    LARGE_TEXT,
    MODELS,
    MOST_TRIGRAM_TAGS,
    SWEEPS_OF_A_LARGE_TEXT,
    Model,
    models_taking,
)
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import Counted
from ppl_pos.corpus.pretrained import Pretrained, Vectors
from ppl_pos.corpus.training import TrainingText
from ppl_pos.errors import InputError, checked_integer
from ppl_pos.fitting.from_run import StartFromRun
from ppl_pos.fitting.supervision import Dictionary, supervise
from ppl_pos.runs.run import Run, load
from ppl_pos.runtime.user_code import describe, goes_by_site, load_file

Init: TypeAlias = str | Callable | os.PathLike[str] | Run | None

_DEFAULT_TAGS, _DEFAULT_CHAINS = 20, 2
MOST_TAGS = 32_766  # with the boundary, they are stored in 16 bits
_REFUSED = {
    "order": "{model} is a model of tag bigrams, so its order cannot be {value}",
    "kernel": "{model} takes no kernel",
    "backend": "{model} takes no backend",
    "device": "only a Pyro program with a HiddenMarkov site takes a device",
    "init": "{model} takes no initializer",
    "approximate": "{model} takes no approximate sampler",
    "hull": "only an anchor model or initializer takes hull",
    "anchors": "only an anchor model or initializer takes anchors",
    "dictionary": "{model} takes no dictionary",
    "vectors": "{model} takes no vectors: leave out --model, or call corpus.vectors(FILE) in a "
    "program of your own",
}
_WITHOUT_EFFECT = {  # releases have accepted these, so an error would break programs that work
    "anneal": "this fit of {model} has no annealed warm-up, so --no-anneal has no effect",
    "chains": "{model} has no random start, so it runs as one chain",
    "sweeps": "{model} takes each word once, so sweeps has no effect",
    "seed": "{model} draws nothing at random, so the seed has no effect",
}


class Options:
    """With the corpus, all that decides a fit's result. It can be sent to another machine."""

    def __init__(
        self,
        model: Model,
        text: TrainingText,
        num_tags: int | None,
        *,
        order: int | None,
        kernel: str | Callable | None,
        backend: str | None,
        device: str | None,
        init: Init,
        anneal: bool,
        approximate: bool,
        hull: str | None,
        anchors: Sequence[str],
        dictionary: Dictionary | None,
        vectors: Vectors | Pretrained | None,
        chains: int | None,
        sweeps: int | None,
        seed: int,
        encoding: str | None,
    ) -> None:
        chains = None if chains is None else checked_integer("chains", chains, 1)
        sweeps = None if sweeps is None else checked_integer("sweeps", sweeps, 1)
        self.model, self.seed = model, checked_integer("seed", seed, 0)
        self.device, self.anneal, self.approximate = device, bool(anneal), bool(approximate)

        start = start_from(init, encoding)
        _check_needs_no_text(text.corpus, model, kernel, start)
        self.class_names, self.dictionary = supervise(dictionary, text, encoding)
        self.num_tags = _number_of_tags(num_tags, text.corpus, self.class_names, start)
        anchoring = _anchor_options(hull, anchors, text)
        self.vectors = _pretrained(vectors, model, text.corpus, encoding)
        cause = (
            order is None
            and _is_built_in_sampler(model)
            and _no_trigrams(text.corpus, self.num_tags)
        )
        order, self.note = (2, f"Using tag bigrams, because {cause}") if cause else (order, "")
        self.function = model.load(order, vectors=self.vectors, **anchoring)
        self._choose_kernel(kernel, backend, text.corpus)
        chosen = self._choose_start(start, anchoring)
        is_usual = (chosen, self.kernel) == (model.init, model.kernel)
        named = start or (None if chosen == model.unnamed_init else chosen)

        asked = {
            "order": order not in (None, 2) and repr(order),
            "kernel": kernel,
            "backend": backend,
            "device": device != "cpu" and device,
            "init": start,
            "approximate": approximate,
            **({} if start in models_taking("hull") else anchoring),
            "dictionary": self.dictionary,
            "vectors": vectors is not None,
            "anneal": not anneal,
            "chains": chains != 1 and chains,
            "sweeps": sweeps,
            "seed": seed,
        }
        used = self._check_all_are_used(asked)
        usual_sweeps = model.sweeps if model.sweeps and is_usual else self.method.sweeps
        is_large = text.corpus.frequencies.sum() > LARGE_TEXT
        if is_large and is_usual and model.kernel == "type":
            usual_sweeps = SWEEPS_OF_A_LARGE_TEXT
        self.sweeps = sweeps if sweeps and "sweeps" in used else usual_sweeps
        self.chains = (chains or _DEFAULT_CHAINS) if "chains" in used else 1
        # What it takes to fit it again.
        self.code: dict[str, Any] = {"kernel": kernel, "init": start, "device": device}
        if model is not MODELS.get(model.name):
            self.code |= {"model": self.function, "order": None}  # it has its order already
        self.settings = {  # a checkpoint is known by these, so a change needs a migration
            "model": model.name,
            "order": order and int(order),
            "kernel": self.kernel and describe(self.kernel),
            "backend": self.backend if model.is_program else None,
            "init": named and describe(named),
            "anneal": self.anneal,
            "approximate": self.approximate,
            **anchoring,
            "num_tags": self.num_tags,
            "case": text.casing.case,
            **model.revision,
        }
        if text.corpus._num_extra:
            self.settings["extra_sentences"] = text.corpus._num_extra
        if self.vectors:
            self.code["vectors"], self.settings["vectors"] = self.vectors, True

    def _choose_kernel(
        self, kernel: str | Callable | None, backend: str | None, corpus: Corpus
    ) -> None:
        if backend not in (None, "numpyro", "pyro"):
            raise InputError(f"backend must be numpyro or pyro, not {backend!r}")
        self.backend, usual = backend or self.model.backend, self.model.kernel
        if self.model.is_program and usual is None:
            self.backend, usual = backend_and_kernel(self.function, corpus, self.num_tags, backend)
        self.kernel, self.method = kernel or usual, catalogue.method_of(self.model, usual)
        if kernel is None or usual is None:
            return
        collapsed = self.method.kind == "collapsed"
        like = "type" if collapsed else "nuts"  # what a user's kernel is run as
        self.method = KERNELS[str(kernel) if kernel in tuple(KERNELS) else like]
        if collapsed and self.method.kind != "collapsed":
            names = ", ".join(name for name in KERNELS if KERNELS[name].kind == "collapsed")
            raise InputError(
                f"{kernel} fits a program with a HiddenMarkov site, such as feature-hmm; this "
                f"model takes {names}"
            )

    def _choose_start(
        self, start: str | Callable | None, anchoring: dict[str, Any]
    ) -> str | Callable | None:
        """Returns the choice. A dictionary has a start of its own, and so may a user's kernel."""
        if start is None and not self.dictionary and self.kernel in tuple(KERNELS):
            start = self.model.init
        self.is_annealed_already = start == "merging" or isinstance(start, StartFromRun)
        self.init: Callable | None
        if not isinstance(start, str):
            self.init = start
        elif start in INITIALIZERS:
            from ppl_pos.inference.starts.named import named_start  # which imports JAX

            self.init = named_start(start, self.dictionary, **anchoring)
        else:
            self.init = load_file(start, "initializer", (*INITIALIZERS, "a run's folder"))
        if self.init and goes_by_site(self.init) and self.method.kind != "collapsed":
            raise InputError(
                f"{describe(self.init)} chooses a value for each site, but this fit starts from "
                "classes: give a name such as 'brown', or a function like init_at_random"
            )
        return start

    def _check_all_are_used(self, asked: dict[str, object]) -> frozenset[str]:
        """asked: each option's value, or a false one where it asks for nothing special."""
        used = catalogue.options_of(self.model, self.method, self.backend)
        if self.is_annealed_already:
            used -= {"anneal"}
        for name, value in asked.items():
            if value and name not in used:
                if name in _REFUSED:
                    raise InputError(_REFUSED[name].format(model=self.model.name, value=value))
                warnings.warn(_WITHOUT_EFFECT[name].format(model=self.model.name), stacklevel=4)
        return used


def start_from(init: Init, encoding: str | None = None) -> str | Callable | None:
    """A run or its folder becomes an initializer. A built-in name outranks a folder's."""
    if isinstance(init, Run):
        return StartFromRun(init._record, None)
    if isinstance(init, str | os.PathLike) and init not in INITIALIZERS and Path(init).is_dir():
        return StartFromRun(load(init, encoding=encoding, learned=False)._record, Path(init))
    return os.fspath(init) if isinstance(init, os.PathLike) else init


def _is_built_in_sampler(model: Model) -> bool:
    """All of those take an order. A user's program names no kernel."""
    return model.kernel is not None and KERNELS[model.kernel].kind == "collapsed"


def _no_trigrams(corpus: Corpus, num_tags: int) -> str:
    """Why a sampler should do without them, if it should."""
    if num_tags > MOST_TRIGRAM_TAGS:
        return f"trigrams take at most {MOST_TRIGRAM_TAGS} classes"
    return "the counts have no trigrams" * (isinstance(corpus, Counted) and len(corpus.orders) < 3)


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


def _anchor_options(hull: str | None, anchors: Sequence[str], text: TrainingText) -> dict[str, Any]:
    """Those that are set, with the anchors as the model sees them."""
    if isinstance(anchors, str):
        raise InputError(f"anchors takes a list of words, as in [{anchors!r}]")
    forms = [text.casing.form_in(text.corpus._ids, word) for word in anchors]
    if None in forms:
        raise InputError(f"the anchor {anchors[forms.index(None)]!r} is not in the text")
    return {name: value for name, value in (("hull", hull), ("anchors", forms)) if value}


def _pretrained(
    vectors: Vectors | Pretrained | None, model: Model, corpus: Corpus, encoding: str | None
) -> Pretrained | None:
    """A file can take minutes to read, so it is left alone if it is going to be refused."""
    if vectors is None or "vectors" not in model.options:
        return None
    if isinstance(vectors, Pretrained):  # as when a run is fitted again
        return vectors
    return Pretrained(vectors, corpus.vocabulary, encoding)


def _check_needs_no_text(corpus: Corpus, model: Model, kernel: object, start: object) -> None:
    able = [name for name in MODELS if MODELS[name].reads_counts]
    names = ", ".join(able)
    if not model.reads_counts:
        corpus._require_text(f"{model.name} needs a text. From n-grams, --model can be {names}")
    starts = ["frequency", "random", *(name for name in able if MODELS[name].is_initializer)]
    if _is_built_in_sampler(model):
        starts.append("merging")
        if kernel not in (None, "type"):
            corpus._require_text("from n-grams, a sampler gives each word one tag: drop --kernel")
        if isinstance(corpus, Counted) and corpus.language_model:
            raise InputError(
                f"{model.name} needs counts, and an ARPA file has none: use --model ngram-hmm"
            )
    if start in INITIALIZERS and start not in starts:
        others = ", ".join(starts)
        corpus._require_text(f"the initializer {start} needs a text, and these do not: {others}")
