"""The command `tag`."""

from typing import Annotated, Literal

import typer

from ppl_pos.cli.options import Classes, Encoding, Format, RunFolder, Templates, Viterbi
from ppl_pos.cli.output import write_out


def tag(
    run: RunFolder,
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="The text to tag, in any form that fit reads."),
    ],
    encoding: Encoding = None,
    format: Format = None,
    viterbi: Viterbi = False,
    model: Templates = None,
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
    from ppl_pos.corpus.formats.conllu import TagColumn, with_comments, with_tags
    from ppl_pos.corpus.reading import read
    from ppl_pos.runs.run import open_run

    chosen = TagColumn.of(column, replace_upos, replace_xpos)
    tagger = open_run(run, model, encoding, learned=not classes)
    document = with_comments(read(files, encoding, format))
    write_out("".join(with_tags(document, tagger._tagged(document, viterbi), chosen)))
