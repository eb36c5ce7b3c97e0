"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A folder written by fit.")]
Encoding = Annotated[
    str | None, typer.Option(help="Of files that are not UTF-8 or UTF-16, such as cp1252.")
]
Gold = Annotated[
    Literal["upos", "xpos"] | None, typer.Option(help="[default: each that is filled]")
]
Format = Annotated[
    Literal["text", "prose", "conllu", "conllx", "columns", "slash", "counts", "arpa"] | None,
    typer.Option(help="prose is tokenized for you. [default: any other, as detected]"),
]
Texts = Annotated[
    list[str],
    typer.Argument(
        help="Files or folders, '-' for standard input, 'demo', or a treebank as in ud:en_ewt."
    ),
]
Case = Annotated[
    Literal["auto", "keep", "lower"], typer.Option(help="auto folds sentence-initial capitals.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a run that is already in the folder.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
TaggedFiles = Annotated[list[str], typer.Argument(metavar="FILE...", help="Text with gold tags.")]
Viterbi = Annotated[
    bool,
    typer.Option("--viterbi", help="Take each sentence's likeliest sequence."),
]
Templates = Annotated[
    str | None,
    typer.Option("--model", help="The run's FILE.py[:function], for its own features or network."),
]


def given(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """Of a command's `locals()`, those that are set, to be passed on under the same names."""
    return {k: value for k, value in arguments.items() if value is not None and k not in others}
