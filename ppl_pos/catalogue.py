"""The built-in models and kernels: what each runs, its defaults, and the options that it takes.

`fit`, the command line and the manual all read these tables, so a new model is one entry here.
Functions are imported when they are used, so that listing them needs no JAX.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pkgutil import resolve_name
from typing import Any, Literal, NamedTuple, TypeAlias

from ppl_pos.errors import InputError
from ppl_pos.runtime.user_code import check_call, default_of, describe, load_file, takes

Kind: TypeAlias = Literal["collapsed", "mcmc", "variational", "optimizer", "direct"]

RANDOM_START = frozenset({"init", "dictionary", "chains", "sweeps", "seed"})
PROGRAM = RANDOM_START | {"order", "kernel", "backend"}
ANCHORED = frozenset({"hull", "anchors", "dictionary", "sweeps", "seed"})
_ANNEALED = frozenset({"anneal", "approximate"})

MOST_DENSE_TAGS = 405  # for which a sampler keeps a count of each of the (K + 1)**3 trigrams


class Kernel(NamedTuple):
    """A method of fitting: its kind, its default length, and its options."""

    kind: Kind
    sweeps: int  # by default
    options: frozenset[str] = frozenset()  # that it takes, besides its model's
    one_tag_per_word: bool = False
    sweeps_after_merging: int | None = None  # in place of `sweeps`, where that start saves some


KERNELS = {
    "type": Kernel("collapsed", 200, _ANNEALED, one_tag_per_word=True, sweeps_after_merging=100),
    "token": Kernel("collapsed", 500, frozenset({"approximate"}), sweeps_after_merging=200),
    "type-then-token": Kernel("collapsed", 200, _ANNEALED),
    "lbfgs": Kernel("optimizer", 500),
    "em": Kernel("optimizer", 100),
    "svi": Kernel("variational", 1000),
    "nuts": Kernel("mcmc", 200),
}


class Model(NamedTuple):
    """A program, which a kernel fits, or an estimator, which takes a `Problem` itself."""

    name: str
    description: str
    function: str | Callable  # "module:name" below ppl_pos
    arguments: Mapping[str, Any] = {}
    options: frozenset[str] = PROGRAM  # of `fit`, besides those for the text and the folder
    kernel: str | None = None
    backend: str = "numpyro"
    sweeps: int | None = None  # of an estimator
    reads_counts: bool = False  # whether n-grams will do for an estimator in place of a text
    is_initializer: bool = False
    emission_copies: int = 60  # [word types, tags] arrays in memory; L-BFGS alone keeps 25
    tags_ngrams: bool = False  # whether it keeps a distribution over tags for each n-gram
    is_revised: bool = False  # whether its name has stood for another function, so fits name theirs

    @property
    def is_program(self) -> bool:
        return "kernel" in self.options

    @property
    def program(self) -> str | None:
        """The name of its function, if a fit has to save that (see `is_revised`)."""
        return str(self.function).partition(":")[2] if self.is_revised else None

    def with_program(self, program: str | None) -> "Model":
        """Return the model whose name stands for the function that a fit has saved."""
        module = str(self.function).partition(":")[0]
        return self._replace(function=f"{module}:{program}") if self.program and program else self

    def load(self, **options: Any) -> Callable:
        """Return the program `(corpus, num_tags)` or the estimator, with the options it takes."""
        function = self.function
        if isinstance(function, str):
            try:
                function = partial(resolve_name(f"ppl_pos.{function}"), **self.arguments)
            except AttributeError:
                raise InputError(f"this ppl-pos has no {function}: upgrade it") from None
        options = {k: v for k, v in options.items() if k in self.options and v is not None}
        if options.get("order") == default_of(function, "order") or not takes(function, "order"):
            options.pop("order", None)  # a wrapper can show a parameter that it does not have
        if self.is_program:
            check_call(function, f"model {self.name}", "corpus", "num_tags", **options)
        return partial(function, **options)


_by_type = partial(Model, kernel="type")
_by_token = partial(Model, kernel="token")
_estimator = partial(
    Model, options=RANDOM_START, reads_counts=True, is_initializer=True, emission_copies=8
)
_ATOMS = {"spelling": False}
# fmt: off
_MODELS = (
    _by_type("pyp-1hmm-ending", "pyp-1hmm-shape with word patterns and endings",
             "models:pyp_ending_hmm", options=PROGRAM | {"vectors"}),
    _by_type("pyp-1hmm-shape", "pyp-1hmm-lm with word shapes", "models:pyp_shape_hmm"),
    _by_type("pyp-1hmm-lm", "Pitman-Yor HMM with spelling, one tag a word", "models:pyp_hmm"),
    _by_type("pyp-1hmm", "Pitman-Yor HMM, one tag a word", "models:pyp_hmm", _ATOMS),
    _by_token("pyp-hmm-lm", "Pitman-Yor HMM with spelling", "models:pyp_hmm"),
    _by_token("pyp-hmm", "Pitman-Yor HMM", "models:pyp_hmm", _ATOMS),
    _by_type("dp-1hmm", "Dirichlet process HMM, one tag a word", "models:dp_hmm"),
    _by_token("dp-hmm", "Dirichlet process HMM", "models:dp_hmm"),
    _by_token("dirichlet-hmm", "HMM with symmetric Dirichlet priors", "models:dirichlet_hmm"),
    Model("feature-hmm", "HMM with log-linear spelling features",
          "models:feature_hmm", kernel="lbfgs", is_initializer=True),
    Model("neural-hmm", "HMM with a network over characters, and mutual information",
          "pyro:neural_mi_hmm", kernel="svi", backend="pyro", is_revised=True),
    _estimator("baum-welch", "Bigram HMM of highest likelihood, by EM",
               "estimators.baum_welch:baum_welch", sweeps=500, reads_counts=False),
    _estimator("anchor", "Anchor HMM, by the method of moments",
               "estimators.anchor:anchor", options=ANCHORED, sweeps=1),
    _estimator("anchor-features", "Anchor HMM with spelling",
               "estimators.anchor:anchor", {"spelling": True}, options=ANCHORED, sweeps=1),
    _estimator("brown", "Brown clustering, with bit-string paths",
               "estimators.brown:brown", options=frozenset(), sweeps=10, emission_copies=0),
    _estimator("exchange", "Exchange clustering, as in mkcls", "estimators.exchange:exchange",
               options=RANDOM_START | {"anneal"}, sweeps=200, emission_copies=1),
    _estimator("ngram-hmm", "Bigram HMM from n-gram counts alone",
               "estimators.ngram_hmm:ngram_hmm", sweeps=500, tags_ngrams=True),
)
# fmt: on
MODELS = {model.name: model for model in _MODELS}
DEFAULT_MODEL, UNTIED_DEFAULT = "pyp-1hmm-ending", "pyp-1hmm-shape"
INITIALIZERS = ("frequency", "random", "merging", *(m.name for m in _MODELS if m.is_initializer))


def default_model(kernel: object, dictionary: object, vectors: object) -> str:
    """Name the model to fit when none is asked for.

    The usual one ties words together, which would overrule a token-level kernel, or a dictionary's
    entries for punctuation.
    """
    can_tie = kernel in (None, "type") and dictionary is None
    return DEFAULT_MODEL if can_tie or vectors is not None else UNTIED_DEFAULT


def find_model(model: str | Callable) -> Model:
    """Return a built-in model's entry, or make one for a user's program or its file."""
    if isinstance(model, str) and model in MODELS:
        return MODELS[model]
    function = model if callable(model) else load_file(model, "model", MODELS)
    return users_model(describe(model), function)


def users_model(name: str, function: Callable) -> Model:
    """Make an entry for a program. It takes vectors if its function does."""
    options = PROGRAM | {"vectors"} if takes(function, "vectors") else PROGRAM
    return Model(name, "", function, options=options)


def kernel_of(function: Callable) -> str | None:
    """Return the kernel of the first name that stands for this function, if it is built in."""
    while isinstance(function, partial):
        function = function.func
    place = str(getattr(function, "__module__", None)).split(".")[:2], describe(function)
    for model in _MODELS:
        package, _, name = str(model.function).partition(":")
        if place == (["ppl_pos", package], name):
            return model.kernel
    return None


def method_of(model: Model, kernel: str | None = None) -> Kernel:
    """Return how a model is fitted: by this kernel or its own, or as an estimator."""
    if model.is_program:
        return KERNELS[kernel or str(model.kernel)]
    return Kernel("optimizer" if "chains" in model.options else "direct", model.sweeps or 1)


def options_of(model: Model, method: Kernel, backend: str | None) -> frozenset[str]:
    """Return the options of `fit` that have an effect on such a fit."""
    runs_on_torch = backend == "pyro" and model.is_program and method.kind != "collapsed"
    return model.options | method.options | ({"device"} if runs_on_torch else set())


def models_taking(option: str) -> list[str]:
    """List the built-in models that take an option under their default kernels."""
    return [m.name for m in _MODELS if option in options_of(m, method_of(m), m.backend)]
