"""The command `tag`."""

from typing import Annotated, Literal

import typer

from ppl_pos.cli.options import Classes, Encoding, Format, RunFolder, Templates, Viterbi
from ppl_pos.cli.output import write_out
from ppl_pos.errors import InputError


def tag(
    run: RunFolder,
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
    viterbi: Viterbi = False,
    model: Templates = None,
    output: Annotated[
        Literal["conllu", "jsonl"] | None,
        typer.Option(
            help="jsonl prints each record of JSON Lines as it is, with one more field for the "
            "tags. [default: conllu]"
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
    from ppl_pos.corpus.streams import PieceTagger, tagged_conllu, tagged_records
    from ppl_pos.runs.run import open_run

    chosen = TagColumn.of(column, replace_upos, replace_xpos)
    if output == "jsonl" and (column or chosen.replaces):
        raise InputError("--output jsonl adds a field of its own, so it has no column to choose")
    tagger = open_run(run, model, encoding, learned=not classes)
    tag_piece = PieceTagger(lambda document, seen: tagger._tagged(document, viterbi))
    if output == "jsonl":
        parts = tagged_records(files, encoding, format, tag_piece)
    else:
        parts = tagged_conllu(files, encoding, format, tag_piece, chosen)
    for part in parts:
        write_out(part)
