"""Arguments that several commands share."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ppl_pos.corpus.formats.detection import FORMAT_NAMES, usage

RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A folder written by fit.")]
Encoding = Annotated[
    str | None,
    typer.Option(help="The encoding of files that are not UTF-8 or UTF-16, such as cp1252."),
]
Letters = Annotated[
    str | None,
    typer.Option(
        metavar="SIGNS",
        help='Signs that are letters in this language, such as ":+=", for raw text.',
    ),
]
Gold = Annotated[
    Literal["upos", "xpos"] | None,
    typer.Option(help="The column of gold tags to use. [default: each one that is filled]"),
]
Format = Annotated[
    str | None,
    typer.Option(
        help=f"The format of the input: {', '.join(map(usage, FORMAT_NAMES))}. Choose prose to "
        "have raw text tokenized. [default: detected, but never prose]"
    ),
]
Texts = Annotated[
    list[str],
    typer.Argument(
        help="Files or folders, '-' for standard input, 'demo', or a treebank as in ud:en_ewt."
    ),
]
Case = Annotated[
    Literal["auto", "keep", "lower"],
    typer.Option(
        help="Which capitals to make lower case: those that only mark the start of a sentence "
        "(auto), none (keep) or all (lower)."
    ),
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
    typer.Option(
        "--viterbi",
        help="Choose each sentence's likeliest sequence of classes, instead of each token's "
        "likeliest class.",
    ),
]
Classes = Annotated[
    bool, typer.Option("--classes", help="Use the classes, even if the run has learned a tagger.")
]
ModelFile = Annotated[
    str | None,
    typer.Option(
        "--model",
        help="The FILE.py[:function] that the run was fitted with, so that its own features, "
        "sites or network can score new text.",
    ),
]


def tokenizing(letters: str | None) -> AbstractContextManager:
    """Return the context in which --letters holds, without a slow import for --help."""
    from ppl_pos.corpus import tokenizer

    return tokenizer.tokenizing(letters)


def given(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """Pick those of a command's `locals()` that are set, to pass them on under the same names."""
    return {k: value for k, value in arguments.items() if value is not None and k not in others}
