"""`ppl-pos annotate`."""

import os
import sys
import warnings
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ppl_pos.cli.options import Encoding, Format, RunFolder
from ppl_pos.errors import InputError

if TYPE_CHECKING:
    from ppl_pos.annotation.loop import Loop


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
    review: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="Open no page: print the N answers that the other answers contradict most.",
        ),
    ] = None,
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
    from ppl_pos.annotation.review import review_table
    from ppl_pos.annotation.tagset import ONLY_UPOS, are_universal

    is_learning = ask is not None or labels or dictionary or guess
    has_page = not (is_learning or review)
    if port and not has_page:
        raise InputError(
            "--port is for the page, and --ask, --dictionary, --guess, --labels and --review open "
            "none",
        )
    if format and not labels:
        raise InputError("--format is for the files of --labels")
    loop = Loop(run, encoding, progress=True)
    with redirect_stdout(sys.stderr if review else sys.stdout):  # which then has only the table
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
        if is_learning or has_page:
            loop.learn(guess)
            if has_page:
                from ppl_pos.annotation.page.server import serve

                serve(loop, port or 0)
            _sum_up_and_ask(loop, ask or 0)
    if review:
        if not (doubts := loop.doubts()):
            warnings.warn("there are no answers to review", stacklevel=1)
        print(review_table(doubts[:review]), end="")


def _sum_up_and_ask(loop: "Loop", count: int) -> None:
    from ppl_pos.annotation.learning import advice

    none_yet = "There are no answers yet, from the tag column of labels.tsv or from --labels."
    print(loop.tagger.estimate if loop.tagger else none_yet)
    for remark in filter(None, [loop.tagger and advice(loop.tagger.estimate), loop.remark()]):
        print(remark)
    loop.append(questions := loop.choose(count))
    if len(questions) < count:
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
