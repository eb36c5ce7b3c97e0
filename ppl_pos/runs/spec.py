"""`FitSpec`: every choice of a fit, and the functions that those choices stand for."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from importlib import metadata
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import msgspec

from ppl_pos.backends import load_backend
from ppl_pos.catalogue import INITIALIZERS, KERNELS, MODELS, Kernel, Model, method_of, users_model
from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.runtime.checks import Natural, Positive, checked_entry
from ppl_pos.runtime.user_code import check_call, default_of, takes

if TYPE_CHECKING:
    from ppl_pos.corpus.vectors import Pretrained
    from ppl_pos.inference.collapsed.programs.bound_program import BoundProgram

_ALWAYS, _IF_SET = {"saved": "always"}, {"saved": "if set"}


class UserCode(NamedTuple):
    """The functions and data that the settings only name. A loaded run has none of them."""

    model: Callable | None = None
    kernel: Callable | None = None  # its constructor
    init: Callable | None = None
    vectors: "Pretrained | None" = None
    rerun: Callable[[Corpus], Any] | None = None  # gives the run of a user's MCMC on another text
    bound: "BoundProgram | None" = None  # the model on its text, if a default needed a look at it


@dataclass(frozen=True, eq=False, kw_only=True)
class FitSpec:
    """All that decides a fit's result but its text, with every default filled in.

    Each value says what is done, and not what was asked: a start that anneals by itself leaves
    `anneal` false. The fields with metadata are a run's settings, and this is their schema.
    """

    version: str = field(default_factory=lambda: metadata.version("ppl-pos"), metadata=_ALWAYS)
    model: str = field(metadata=_ALWAYS)
    order: Natural | None = field(metadata=_ALWAYS)  # None if the model has no such option
    kernel: str | None = field(metadata=_ALWAYS)  # None for an estimator, as is the backend
    backend: Literal["numpyro", "pyro"] | None = field(metadata=_ALWAYS)
    init: str | None = field(metadata=_ALWAYS)  # None leaves it to the kernel or the estimator
    anneal: bool = field(metadata=_ALWAYS)
    approximate: bool = field(metadata=_ALWAYS)
    hull: str | None = field(default=None, metadata=_IF_SET)
    anchors: list[str] | None = field(default=None, metadata=_IF_SET)
    num_tags: Positive = field(metadata=_ALWAYS)
    case: Case = field(metadata=_ALWAYS)
    letters: str = field(default="", metadata=_IF_SET)  # signs that the tokenizer takes for letters
    # The function behind the model's name, if that has stood for more than one.
    program: Annotated[str, msgspec.Meta(pattern=r"\A[a-z_]+_hmm\Z")] | None = field(
        default=None, metadata=_IF_SET
    )
    # The built-in kernel that moves the tags within a user's own, if it holds one.
    inner_kernel: Literal["type", "token"] | None = field(default=None, metadata=_IF_SET)
    extra_sentences: Natural = field(default=0, metadata=_IF_SET)
    vectors: bool = field(default=False, metadata=_IF_SET)
    encoder: str | None = field(default=None, metadata=_IF_SET)
    encoder_revision: str | None = field(default=None, metadata=_IF_SET)
    chains: Positive = field(metadata=_ALWAYS)
    sweeps: Positive = field(metadata=_ALWAYS)
    seed: Natural = field(metadata=_ALWAYS)

    is_sampled: bool  # whether a collapsed kernel samples the tags, or else tables are estimated
    folded: frozenset[str] = frozenset()  # the first words that the case "auto" lowers
    dictionary: Mapping[str, list[int]] = field(default_factory=dict)  # each word's classes
    # The dictionary's words that are not in the text.
    unseen_entries: Mapping[str, list[int]] = field(default_factory=dict)
    by_line: bool = False  # whether the text was prose with a sentence on each line
    class_names: tuple[str, ...] = ()  # of the first classes, from the dictionary
    device: str | None = None
    # These two are false only when a checkpoint of an earlier release is resumed.
    sums_out: bool = True  # whether plain discrete sites can become layers
    weighs_counts: bool = True  # whether n-grams are sampled without rebuilding a text
    notes: tuple[str, ...] = ()  # for the user, on how the choices were made
    code: UserCode = field(default=UserCode())

    @classmethod
    def from_settings(cls, settings: object, **unsaved: Any) -> "FitSpec":
        """Check a saved run's settings, and build the spec of its fit."""
        saved = {
            setting.name: checked_entry(settings, setting.name, setting.type, _default_of(setting))
            for setting in fields(cls)
            if setting.metadata
        }
        return cls(**saved, **unsaved)

    @property
    def settings(self) -> dict[str, Any]:
        """The choices that a run saves and shows, as JSON."""
        saved = (
            (setting, getattr(self, setting.name)) for setting in fields(self) if setting.metadata
        )
        return {
            setting.name: value for setting, value in saved if value or setting.metadata == _ALWAYS
        }

    @property
    def identity(self) -> dict[str, Any]:
        """The settings that a checkpoint is known by, which leave out the length and the seed."""
        # An encoder is known by its revision, since its folder may move.
        others = ("version", "encoder", "chains", "sweeps", "seed")
        return {name: value for name, value in self.settings.items() if name not in others}

    def key(self, inputs: Mapping[str, str]) -> str:
        """Return a digest that changes with the result. inputs: digests of the text and files."""
        choices = (self.identity, self.chains, self.sweeps, self.seed, self.device)
        parts = (*choices, self.dictionary, self.class_names, inputs)
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]

    def with_encoder_of(self, corpus: Corpus) -> "FitSpec":
        """Record the encoder that has given a corpus its vectors, if one has."""
        if not (encoded := corpus._encoded):
            return self
        return replace(self, encoder=encoded.name, encoder_revision=encoded.revision)

    def for_part(self, part: Corpus) -> "FitSpec":
        """Return the same fit for some of its text's sentences, which are folded already."""
        if absent := [word for word in self.anchors or () if word not in part._ids]:
            raise InputError(f"the anchor {absent[0]!r} is not in the text")
        check_enough_words(self.num_tags, part)
        listed = {word: tags for word, tags in self.dictionary.items() if word in part._ids}
        return replace(self, case="keep", folded=frozenset(), extra_sentences=0, dictionary=listed)

    def missing_code(self) -> str | None:
        """Name the first option whose code or data a saved run lacks for another fit, if any."""
        built_in: dict[str, Any] = {
            "model": MODELS,
            "kernel": KERNELS,
            "init": INITIALIZERS,
            "vectors": (),
        }
        for option, names in built_in.items():
            choice = getattr(self, option)
            if choice and choice not in names and getattr(self.code, option) is None:
                return option
        return None

    def check_has_vectors(self) -> None:
        """Refuse a program that would run without the vectors that the run was fitted with."""
        function = self.code.model or self.function()
        is_given = isinstance(default_of(function, "vectors"), str | PathLike | Mapping)
        if self.vectors and takes(function, "vectors") and not is_given:
            raise InputError(
                "this run was fitted with vectors, and its program needs them again: give the "
                "model as partial(program, vectors=FILE), or make FILE that parameter's default. "
                "The default model's clusters of vectors are saved, and need no model"
            )

    @property
    def casing(self) -> Casing:
        return Casing(self.case, self.folded)

    @property
    def merges(self) -> bool:
        """Whether the chains start from the built-in initializer "merging"."""
        return self.init == "merging" and self.code.init is None

    @property
    def num_named(self) -> int:
        """How many of the first classes the dictionary pins to their numbers."""
        return 1 + max((max(tags) for tags in self.dictionary.values() if tags), default=-1)

    @property
    def entry(self) -> Model:
        """The model's entry in the catalogue, or one made for a user's program."""
        if self.code.model is not None:
            return users_model(self.model, self.code.model)
        return MODELS[self.model].with_program(self.program)

    @property
    def method(self) -> Kernel:
        """The catalogue's entry for its kernel, or for the one that a user's is most like."""
        if self.kernel is None:
            return method_of(self.entry)
        if self.kernel in KERNELS and not self.code.kernel:
            return KERNELS[self.kernel]
        return KERNELS[(self.inner_kernel or "token") if self.is_sampled else "nuts"]

    def function(self) -> Callable:
        """Return the program of `(corpus, num_tags)`, or the estimator, with its options bound."""
        function = self.entry.load(order=self.order, vectors=self.code.vectors, **self._anchoring)
        vars(function).update({} if self.sums_out else {"sums_out": False})
        return function

    def bind(self, corpus: Corpus) -> "BoundProgram":
        """Read a sampler's program on a text."""
        if self.code.bound and self.code.bound.args[0] is corpus:
            return self.code.bound
        return load_backend(self.backend).program(self.function(), (corpus, self.num_tags), {})

    def initializer(self) -> Callable | None:
        """Return the function that gives the starting classes, if the fit has one."""
        if self.code.init is not None or self.init is None:
            return self.code.init
        from ppl_pos.inference.starts.named import named_start  # which imports JAX

        return named_start(self.init, self.dictionary, **self._anchoring)

    def build_kernel(self, program: Callable, warmup: int = 0, **options: Any) -> Any:
        """Build a sampler's kernel. A user's gets only the options that were asked for."""
        if self.init and not self.merges:  # the chains merge side by side, before the kernel starts
            options["init_strategy"] = self.initializer()
        if self.dictionary:
            options["dictionary"] = self.dictionary
        if build := self.code.kernel:
            check_call(build, f"kernel {self.kernel}", program, **options)
            return build(program, **options)
        kernels = load_backend(self.backend).kernels
        options = {"anneal": self.anneal, "approximate": self.approximate} | options
        if self.kernel == "type":
            return kernels.TypeGibbs(program, **options)
        by_type = warmup // 2 if self.kernel == "type-then-token" else 0
        return kernels.TokenGibbs(program, type_sweeps=by_type, **options)

    @property
    def _anchoring(self) -> dict[str, Any]:
        return {"hull": self.hull, "anchors": self.anchors}


def check_enough_words(num_tags: int, corpus: Corpus) -> None:
    if num_tags > len(corpus.vocabulary):
        raise InputError(
            f"{num_tags} tags are more than the text's {len(corpus.vocabulary)} word types: "
            "use fewer tags or more text"
        )


def _default_of(setting: Field) -> Any:
    return ... if setting.default is MISSING else setting.default
