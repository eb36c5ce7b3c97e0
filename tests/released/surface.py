"""The public surface as one fact a line. Run this file to add new facts to surface.txt."""

import dataclasses
import inspect
import pkgutil
import typing
from importlib import import_module
from pathlib import Path

import typer

import ppl_pos
from ppl_pos.catalogue import INITIALIZERS, KERNELS, MODELS
from ppl_pos.cli.commands import app
from ppl_pos.cli.options import Format
from ppl_pos.corpus.formats.detection import FORMAT_NAMES

RECORD = Path(__file__).with_name("surface.txt")
MADE_BY_FIT_OR_LOAD = (
    "Run",
    "Tagger",
    "Segmenter",
    "Aligner",
    "Parser",
    "ChainState",
)  # not by users


def public_objects():
    """Each name in an `__all__` with its object, and the members that ppl-pos gives its classes."""
    below = [module.name for module in pkgutil.walk_packages(ppl_pos.__path__, "ppl_pos.")]
    for module in map(import_module, ["ppl_pos", *(n for n in below if "__main__" not in n)]):
        for name in vars(module).get("__all__", ()):
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            yield path, value
            for member in members_of(value) if inspect.isclass(value) else ():
                yield f"{path}.{member}", getattr(value, member, None)


def members_of(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("ppl_pos")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def shown(default):
    if isinstance(default, tuple):
        return f"({', '.join(map(shown, default))})"
    return default.__name__ if callable(default) else repr(default)


def python_facts(path, value):
    yield path
    if inspect.isclass(value) and issubclass(value, Exception):
        yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:-3])
    elif (inspect.isclass(value) or inspect.isroutine(value)) and callable(value):
        if value.__name__ in MADE_BY_FIT_OR_LOAD:
            return
        function = value.__init__ if inspect.isclass(value) else value
        function = value if function is object.__init__ else function
        parameters = [
            p for p in inspect.signature(function).parameters.values() if p.name != "self"
        ]
        yield f"{path} needs ({', '.join(p.name for p in parameters if p.default is p.empty)})"
        for place, p in enumerate(parameters):
            if p.kind is p.POSITIONAL_OR_KEYWORD:
                yield f"{path} takes {p.name} in place {place}"
            if p.default is not p.empty:
                yield f"{path} takes {p.name}={shown(p.default)}"


def choices_in(hint):
    if hint is Format:
        return FORMAT_NAMES
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in choices_in(part)]


def command_facts(name, command):
    needed = (p.name if p.param_type_name == "argument" else p.opts[0] for p in command.params)
    needed = [label for label, p in zip(needed, command.params, strict=True) if p.required]
    yield f"ppl-pos {name} needs ({', '.join(needed)})"
    hints = typing.get_type_hints(command.callback.__wrapped__, include_extras=True)
    for p in command.params:
        for flag in (*p.opts, *p.secondary_opts):
            kind = "several" if p.multiple or p.nargs < 0 else "one"
            kind = "no" if getattr(p, "is_flag", False) else kind
            yield f"ppl-pos {name} {flag} takes {kind} value, by default {p.default!r}"
            for choice in choices_in(hints[p.name]):
                yield f"ppl-pos {name} {flag} {choice}"


def name_facts():
    names = {"model": MODELS, "kernel": KERNELS, "init": INITIALIZERS}
    return (f"ppl-pos fit --{option} {name}" for option in names for name in names[option])


def facts():
    commands = typer.main.get_command(app).commands.items()
    return {
        *(fact for item in public_objects() for fact in python_facts(*item)),
        *(fact for item in commands for fact in command_facts(*item)),
        *name_facts(),
    }


def recorded():
    return set(RECORD.read_text("utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{fact}\n" for fact in sorted(recorded() | facts())), "utf-8")
