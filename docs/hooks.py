"""MkDocs hooks that write parts of the reference from the code, so that they cannot go stale.

A page asks for a part with a line such as `<!-- generated: commands -->`.
"""

import ast
import html
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer

from ppl_pos.catalogue import KERNELS, MODELS, method_of, options_of
from ppl_pos.cli.commands import app

ROOT = Path(__file__).parents[1]
MARKER = re.compile(r"^<!-- generated: (\w+) -->$", re.MULTILINE)
FLAGS = {"anneal": "--no-anneal", "anchors": "--anchor"}  # the others are named as in Python
KINDS = {
    "collapsed": "samples the tags of a model with Pitman-Yor measures",
    "optimizer": "finds the posterior mode of a model whose tags are summed out",
    "variational": "approximates the posterior of a model whose tags are summed out",
    "mcmc": "samples the posterior of a model whose tags are summed out",
}
MADE_BY_FIT_OR_LOAD = ("Run", "Segmenter", "Aligner", "Parser")  # their constructors are private


def on_page_markdown(markdown: str, **_: Any) -> str:
    parts = {"api": api, "commands": commands, "kernels": kernels, "models": models}
    return MARKER.sub(lambda match: "\n\n".join(parts[match[1]]()), markdown)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def flags(options: Iterable[str]) -> str:
    return " ".join(f"`{FLAGS.get(name, f'--{name}')}`" for name in sorted(options)) or "none"


def models() -> Iterator[str]:
    rows = []
    for model in MODELS.values():
        method = method_of(model)
        options = options_of(model, method, model.backend)
        if method.kind == "collapsed":  # the merged start does the annealing itself
            options -= {"anneal"}
        kernel = f"`{model.kernel}`" if model.kernel else "none"
        sweeps = (
            f"{method.sweeps_after_merging or method.sweeps:,}" if "sweeps" in options else "none"
        )
        rows.append((f"`{model.name}`", model.description, kernel, sweeps, flags(options)))
    yield table(("Model", "Description", "Kernel", "Sweeps", "Options that it takes"), rows)


def kernels() -> Iterator[str]:
    yield table(
        ("Kernel", "What it does", "Sweeps", "Options that it adds"),
        (
            (f"`{name}`", KINDS[kernel.kind], f"{kernel.sweeps:,}", flags(kernel.options))
            for name, kernel in KERNELS.items()
        ),
    )


def commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"ppl-pos {name}")
        usage = " ".join(command.collect_usage_pieces(context))
        records = filter(None, (p.get_help_record(context) for p in command.params))
        yield f"## {name}"
        yield f"```text\nppl-pos {name} {usage}\n```"
        yield escaped(command.help)
        if rows := [(f"<code>{escaped(flag)}</code>", escaped(text)) for flag, text in records]:
            yield table(("Argument", "Meaning"), rows)


def escaped(text: str) -> str:
    """Help text as it is, with nothing taken for Markdown but its code spans."""
    pieces = re.split(r"(`[^`]*`)", text)
    pieces[::2] = (
        re.sub(r"[|\[\]*_]", lambda mark: f"&#{ord(mark[0])};", html.escape(piece, quote=False))
        for piece in pieces[::2]
    )
    return "".join(pieces)


def api() -> Iterator[str]:
    for module, (summary, names) in sorted(public_modules()):
        yield f"## `{module}`"
        yield summary
        for name in names:
            # A class inherits members that are public too, such as a task's `save`.
            options = ["inherited_members: true"]
            if name in MADE_BY_FIT_OR_LOAD:
                options.append("merge_init_into_class: false")
            # Static analysis would take a module for the function that has its name.
            is_shadowed = (ROOT / module.replace(".", "/") / f"{name}.py").exists()
            path = f"{module}.{name}.{name}" if is_shadowed else f"{module}.{name}"
            yield f"::: {path}\n    options: {{{', '.join(options)}}}"


def public_modules() -> Iterator[tuple[str, tuple[str, list[str]]]]:
    """Each module that has an `__all__`, with its docstring and those names. None is imported."""
    for path in (ROOT / "ppl_pos").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        for node in tree.body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
                summary = ast.get_docstring(tree) or ""
                yield module.removesuffix(".__init__"), (summary, ast.literal_eval(node.value))
