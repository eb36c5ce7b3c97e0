"""`ppl-pos annotate`."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from ppl_pos.cli.options import Encoding, Format, RunFolder
from ppl_pos.errors import InputError


def annotate(
    run: RunFolder,
    ask: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            help="Open no page: learn from RUN/labels.tsv, and add N questions to it. N may be 0.",
        ),
    ] = None,
    labels: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="Open no page: learn from the tags in this partly tagged text or table too.",
        ),
    ] = None,
    dictionary: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Open no page: learn from these words and stems too. It can be a table, LIFT or "
            "a Toolbox dictionary, and is kept for later.",
        ),
    ] = None,
    guess: Annotated[
        bool,
        typer.Option(
            "--guess",
            help="Open no page: give the run a tagger of UPOS tags that needs no answers.",
        ),
    ] = False,
    tags: Annotated[
        str | None,
        typer.Option(
            help="Your own tags, with commas between them, or a file with one on each line. They "
            "are kept for later. [default: UPOS]"
        ),
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="The page's port. [default: a free one]")
    ] = None,
    encoding: Encoding = None,
    format: Format = None,
) -> None:
    """Answer questions about tokens on a local page, and learn a tagger from the answers."""
    from ppl_pos.annotation.loop import Loop
    from ppl_pos.annotation.tagset import ONLY_UPOS, are_universal

    has_page = ask is None and not (labels or dictionary or guess)
    if port and not has_page:
        raise InputError(
            "--port is for the page, and --ask, --dictionary, --guess and --labels open none",
        )
    if format and not labels:
        raise InputError("--format is for the files of --labels")
    loop = Loop(run, encoding, progress=True)
    if tags is not None:
        listed = _tags(tags, encoding)
        if guess and not are_universal(list(listed)):
            raise InputError(f"{ONLY_UPOS}, and --tags lists others")
        loop.declare(listed)
    if dictionary:
        print(f"Words read from {dictionary}: {loop.add_dictionary(dictionary):,}")
    for file in labels or ():
        print(f"Answers read from {file}: {loop.add(file, format):,}")
    if not labels:
        loop.file.warn_of_newer_copies()
    loop.learn(guess)
    if has_page:
        from ppl_pos.annotation.page.server import serve

        serve(loop, port or 0)
    none_yet = "There are no answers yet, from the tag column of labels.tsv or from --labels."
    print(loop.tagger.estimate if loop.tagger else none_yet)
    if remark := loop.remark():
        print(remark)
    loop.append(questions := loop.choose(ask or 0))
    if len(questions) < (ask or 0):
        print("Every token of the text has now been asked about.")
    if waiting := sum(not label.tag for label in loop.file.read().values()):
        print(f"Questions in {loop.file.path} that wait for a tag: {waiting:,}")


def _tags(given: str, encoding: str | None) -> Iterable[str]:
    from ppl_pos.annotation.tagset import UPOS, read_tags

    if given == "UPOS":
        return UPOS
    if os.path.exists(given):  # noqa: PTH110, which raises on a name that is too long
        return read_tags(Path(given), encoding)
    if "," not in given:
        raise InputError(f"--tags: there is no file {given!r}, and a list of tags needs commas")
    return [tag.strip() for tag in given.split(",") if tag.strip()]
