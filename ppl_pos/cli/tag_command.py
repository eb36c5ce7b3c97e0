"""The command `tag`."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import ppl_pos
from ppl_pos.cli.options import Classes, Encoding, Format, Letters, ModelFile, Viterbi, tokenizing
from ppl_pos.cli.printing import write_out
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import write_file
from ppl_pos.runtime.files import refuse_to_replace

if TYPE_CHECKING:
    from ppl_pos.runs.run import Run
    from ppl_pos.runs.tagging.tagger import Tagger


def tag(
    run: Annotated[
        Path,
        typer.Argument(
            metavar="RUN", help="A folder written by fit, or a tagger's file from export."
        ),
    ],
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="The text to tag, in any form that fit reads. With '-', each line or sentence of "
            "standard input is answered as it arrives.",
        ),
    ],
    encoding: Encoding = None,
    format: Format = None,
    letters: Letters = None,
    viterbi: Viterbi = False,
    model: ModelFile = None,
    output: Annotated[
        Literal["conllu", "jsonl"] | None,
        typer.Option(
            help="jsonl prints each record of JSON Lines as it is, with one more field for the "
            "tags. [default: conllu]"
        ),
    ] = None,
    into: Annotated[
        Path | None,
        typer.Option(
            metavar="COPY",
            help="Write a copy of FILE with the tags added in its own format: "
            "ELAN, FLEx, Toolbox, CoNLL-U, JSON Lines or a table.",
        ),
    ] = None,
    column: Annotated[
        Literal["upos", "xpos"] | None,
        typer.Option(help="The column for the tags. XPOS is for tags of your own. [default: upos]"),
    ] = None,
    replace_upos: Annotated[
        bool, typer.Option("--replace-upos", help="Write over UPOS tags that the text has.")
    ] = False,
    replace_xpos: Annotated[
        bool, typer.Option("--replace-xpos", help="Write the tags in XPOS, over any that it has.")
    ] = False,
    classes: Classes = False,
) -> None:
    """Print a text as CoNLL-U, with classes in MISC, and learned tags or class names in UPOS."""
    from ppl_pos.corpus.formats.conllu import TagColumn
    from ppl_pos.corpus.output import PieceTagger, tagged_conllu, tagged_records

    chosen = TagColumn.of(column, replace_upos, replace_xpos)
    if into and output:
        raise InputError("--into keeps the format of the file, so it takes no --output")
    if (into or output == "jsonl") and (column or chosen.replaces):
        flag = "--into" if into else "--output jsonl"
        raise InputError(f"{flag} adds a field of its own, so it fills and replaces no column")
    tagger = _open_tagger(run, model, encoding, viterbi, classes)
    tag_piece = PieceTagger(partial(tagger._tagged, viterbi=viterbi))
    with tagger._tokenizing(), tokenizing(letters):
        if into:
            from ppl_pos.corpus.output import check_copy, tagged_copy

            original = check_copy(files, into)
            refuse_to_replace(into, run, model)
            write_file(into, tagged_copy(original, into.suffix, encoding, format, tag_piece))
            print(f"Saved in {into}")
            return
        if output == "jsonl":
            parts = tagged_records(files, encoding, format, tag_piece)
        else:
            parts = tagged_conllu(files, encoding, format, tag_piece, chosen)
        for part in parts:
            write_out(part)


def _open_tagger(
    path: Path, model: str | None, encoding: str | None, viterbi: bool, classes: bool
) -> "Run | Tagger":
    """Open a run's folder or a tagger's file. Both have `_tagged` and `_tokenizing`."""
    if not os.path.isfile(path):  # noqa: PTH113, which raises on a name that is too long
        from ppl_pos.runs.run import open_run

        return open_run(path, model, encoding, learned=not classes)
    from ppl_pos.runs.learned.scores import ScoreTables

    tagger = ppl_pos.load_tagger(path)
    if model:
        raise InputError(f"--model is for a run, and {path} is a tagger's file")
    if (classes or viterbi) and isinstance(tagger._model, ScoreTables):
        flag = "--classes" if classes else "--viterbi"
        raise InputError(
            f"{flag} is for classes, and {path} has only learned tags. To get a file of the "
            "classes, export the run with --classes"
        )
    return tagger
