"""The names that stand for models, kernels and initializers, and users' files in their place.

JAX is imported only when a name is resolved, so that listing them is quick.
"""

import importlib.util
import inspect
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from ppl_pos.errors import InputError, MissingPyroError
from ppl_pos.estimators.catalogue import INITIALIZERS, METHODS, PROGRAM_ITERATIONS


class Entry(NamedTuple):
    program: str
    arguments: dict[str, Any]
    kernel: str
    description: str
    init: str | None = None  # in place of the kernel's own
    sweeps: int | None = None  # under its own kernel and initializer
    module: str = "ppl_pos.models"


MODELS = {
    "pyp-1hmm-shape": Entry(
        "pyp_shape_hmm",
        {},
        "type",
        "pyp-1hmm-lm with word shapes, started by merging",
        "merging",
        100,
    ),
    "pyp-1hmm-lm": Entry("pyp_hmm", {}, "type", "Pitman-Yor HMM with spelling, one tag a word"),
    "pyp-1hmm": Entry("pyp_hmm", {"spelling": False}, "type", "Pitman-Yor HMM, one tag a word"),
    "pyp-hmm-lm": Entry("pyp_hmm", {}, "token", "Pitman-Yor HMM with spelling"),
    "pyp-hmm": Entry("pyp_hmm", {"spelling": False}, "token", "Pitman-Yor HMM"),
    "dp-1hmm": Entry("dp_hmm", {}, "type", "Dirichlet process HMM, one tag a word"),
    "dp-hmm": Entry("dp_hmm", {}, "token", "Dirichlet process HMM"),
    "dirichlet-hmm": Entry("dirichlet_hmm", {}, "token", "HMM with symmetric Dirichlet priors"),
    "feature-hmm": Entry("feature_hmm", {}, "lbfgs", "HMM with log-linear spelling features"),
    "neural-hmm": Entry(
        "neural_hmm", {}, "svi", "HMM with a network over characters", module="ppl_pos.pyro"
    ),
}
DEFAULT_MODEL = "pyp-1hmm-shape"

KERNELS = ("type", "token", "type-then-token")
DESCRIPTIONS = {name: entry.description for name, entry in MODELS.items()} | {
    name: method.description for name, method in METHODS.items()
}


def resolve_model(model: str | Callable, order: int | None) -> tuple[Any, str | None]:
    """A program that takes `(corpus, num_tags)`, and for a built-in one its usual kernel.

    An estimator has neither.
    """
    if isinstance(model, str) and model in METHODS:
        if order not in (None, 2):
            raise InputError(f"{model} is a model of tag bigrams, so its order cannot be {order!r}")
        return None, None
    kernel = None
    if callable(model):
        program = model
    elif model in MODELS:
        entry = MODELS[model]
        function = getattr(import_module(entry.module), entry.program)
        program, kernel = partial(function, **entry.arguments), entry.kernel
    else:
        program = load_file(model, "model", DESCRIPTIONS)
    options = {} if order is None else {"order": order}
    _check_call(program, f"model {describe(model)}", "corpus", "num_tags", **options)
    return partial(program, **options), kernel


def build_kernel(
    kernel: str | Callable,
    library: Any,
    program: Callable,
    num_warmup: int,
    asked: dict,
    preferred: dict,
) -> Any:
    """Call a kernel's constructor with the options `asked`, and any `preferred` that it takes.

    library: the module that has the built-in kernels.
    """
    combined = partial(library.TokenGibbs, type_sweeps=num_warmup // 2)
    built_in: dict[str, Callable] = dict(
        zip(KERNELS, (library.TypeGibbs, library.TokenGibbs, combined), strict=True)
    )
    build = kernel if callable(kernel) else built_in.get(kernel) or load_kernel(kernel)
    with suppress(TypeError):
        inspect.signature(build).bind_partial(**preferred)
        asked = preferred | asked
    _check_call(build, f"kernel {describe(kernel)}", program, **asked)
    return build(program, **asked)


def load_kernel(reference: str) -> Callable:
    return load_file(reference, "kernel", (*KERNELS, *PROGRAM_ITERATIONS))


def resolve_initializer(
    init: str | Callable | None, dictionary: dict[str, set[int]], **options: Any
) -> Callable | None:
    """options: for a built-in estimator."""
    if not isinstance(init, str):
        return init
    if init not in INITIALIZERS:
        return load_file(init, "initializer", (*INITIALIZERS, "a run's folder"))
    from ppl_pos.inference.starts.named import named_start

    return named_start(init, dictionary, **options)


def describe(choice: str | Callable) -> str:
    """A name for a run's records."""
    if isinstance(choice, partial):
        return describe(choice.func)
    return choice if isinstance(choice, str) else getattr(choice, "__name__", type(choice).__name__)


def _check_call(function: Callable, what: str, *args: Any, **kwargs: Any) -> None:
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(f"{what} cannot be called as asked: {error}") from None


def load_file(reference: str, kind: str, built_in: Collection[str] = ()) -> Callable:
    """Run `FILE.py[:name]`. By default, the name is the file's, the kind, or the only one."""
    stem, extension, name = reference.rpartition(".py")
    if not extension or name[:1] not in ("", ":"):
        raise InputError(
            f"unknown {kind} '{reference}': choose from {', '.join(built_in)}, or FILE.py[:name]"
        )
    path = Path(stem + extension)
    spec = importlib.util.spec_from_file_location(f"ppl_pos_user_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"cannot read {path}: there is no such file")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in ("pyro", "torch"):
            raise MissingPyroError from None
        raise
    cloudpickle.register_pickle_by_value(module)  # a worker has no such file

    own = [
        key
        for key, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", None) == spec.name and key[0] != "_"
    ]
    defaults = [key for key in (path.stem, kind) if key in own] + (own if len(own) == 1 else [""])
    name = name.removeprefix(":") or defaults[0]
    if not callable(getattr(module, name, None)):
        raise InputError(
            f"name the {kind} as {path}:NAME; the file defines {', '.join(own) or 'nothing'}"
        )
    return getattr(module, name)
