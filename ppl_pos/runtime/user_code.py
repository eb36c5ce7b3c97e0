"""Loading and inspecting the functions that a user names, as in `FILE.py:name`."""

import importlib.util
import inspect
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from ppl_pos.errors import InputError, MissingPyroError


def load_file(reference: str, kind: str, built_in: Collection[str] = ()) -> Callable:
    """Run the file of `FILE.py[:name]`, and return the named function.

    Without a name, it is the one called after the file or after `kind`, or else the only one.
    """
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
        with _importing_from(path.resolve().parent):
            spec.loader.exec_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] in ("pyro", "torch"):
            raise MissingPyroError from None
        raise
    cloudpickle.register_pickle_by_value(module)  # a worker has no such file

    defined = [
        key
        for key, value in vars(module).items()
        if callable(value) and getattr(value, "__module__", None) == spec.name and key[0] != "_"
    ]
    partials = [key for key, value in vars(module).items() if isinstance(value, partial)]
    named = [key for names in (defined, partials) for key in (path.stem, kind) if key in names]
    defaults = named + (defined if len(defined) == 1 else [""])
    name = name.removeprefix(":") or defaults[0]
    if not callable(getattr(module, name, None)):
        raise InputError(
            f"name the {kind} as {path}:NAME; the file defines {', '.join(defined) or 'nothing'}"
        )
    return getattr(module, name)


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Let a file import its neighbours. They are then forgotten, so that workers get them by value.

    A file in another folder can then have other neighbours of the same names.
    """
    before, is_known = set(sys.modules), folder in (Path(entry).resolve() for entry in sys.path)
    sys.path.append(str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        for name in () if is_known else sys.modules.keys() - before:
            file = getattr(sys.modules[name], "__file__", None)
            top = folder / name.partition(".")[0]
            if file and (Path(file) == top.with_suffix(".py") or top in Path(file).parents):
                del sys.modules[name]


def describe(choice: str | Callable) -> str:
    """Return the name under which a run records a function or a built-in choice."""
    if isinstance(choice, partial):
        return describe(choice.func)
    return choice if isinstance(choice, str) else getattr(choice, "__name__", type(choice).__name__)


def check_call(function: Callable, what: str, *args: Any, **kwargs: Any) -> None:
    """Raise `InputError` if a function's signature does not accept these arguments."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # some wrappers hide it, as Pyro's handlers do around a partial
        return
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(f"{what} cannot be called as asked: {error}") from None


def takes(function: Callable, keyword: str) -> bool:
    """Tell whether a function's signature accepts this keyword argument."""
    try:
        inspect.signature(function).bind_partial(**{keyword: None})
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def default_of(function: Callable, parameter: str) -> Any:
    """Return the default of a function's parameter, or None if it has none."""
    with suppress(KeyError, TypeError, ValueError):
        default = inspect.signature(function).parameters[parameter].default
        return None if default is inspect.Parameter.empty else default
    return None


def goes_by_site(strategy: Any) -> bool:
    """Tell whether an init strategy is of NumPyro's kind, which takes a site and not a corpus."""
    with suppress(TypeError, ValueError):
        return list(inspect.signature(strategy).parameters)[:1] == ["site"]
    return False
