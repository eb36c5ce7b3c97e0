"""The commands. Each imports what it needs when it runs, so that --help stays quick."""

import atexit
import errno
import gc
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

import ppl_pos
from ppl_pos.cli import printing
from ppl_pos.cli.annotate_command import annotate
from ppl_pos.cli.fit_command import fit
from ppl_pos.cli.options import (
    Case,
    Classes,
    Encoding,
    Format,
    Gold,
    Letters,
    ModelFile,
    RunFolder,
    Scheduler,
    TaggedFiles,
    Texts,
    Viterbi,
    given,
    tokenizing,
)
from ppl_pos.cli.printing import checked_output, show_warnings_once, write_out
from ppl_pos.cli.tag_command import tag
from ppl_pos.cli.task_commands import align, parse, segment
from ppl_pos.errors import InputError
from ppl_pos.runtime.display import printable
from ppl_pos.runtime.stopping import stop_on_signals, wait_if_stopping

_FAULTS_OF_A_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EIO)

app = typer.Typer(
    help="Word classes from raw text, by hidden Markov models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.command()(fit)
app.command()(annotate)
app.command()(tag)


@app.command("eval")
def evaluate(
    run: RunFolder,
    files: TaggedFiles,
    gold: Gold = None,
    encoding: Encoding = None,
    format: Format = None,
    letters: Letters = None,
    viterbi: Viterbi = False,
    model: ModelFile = None,
    classes: Classes = False,
) -> None:
    """Tag a text, and score the classes or the learned tags against its gold tags."""
    loaded = ppl_pos.load(run, model=model, encoding=encoding, learned=not classes)
    with tokenizing(letters):
        scores = loaded.evaluate(
            files, gold=gold, encoding=encoding, format=format, viterbi=viterbi
        )
    printing.print_scores(scores)


@app.command()
def report(
    run: RunFolder,
    out: Annotated[
        Path | None, typer.Option(help="The file to write. [default: RUN/report.html]")
    ] = None,
    encoding: Encoding = None,
    sentences: Annotated[
        bool, typer.Option(help="Whether the file holds the text, or only its single words.")
    ] = True,
) -> None:
    """Write a run's classes, their sentences and the diagnostics as one HTML file."""
    path = out or run / "report.html"
    ppl_pos.load(run, encoding=encoding).report(path, sentences=sentences)
    print(f"Saved in {path}")


@app.command()
def compare(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="Folders of runs fitted on the same text."),
    ],
    held_out: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="The text to score. [default: a tenth of the training text is set aside]",
        ),
    ] = None,
    refit: Annotated[
        bool,
        typer.Option(
            "--refit", help="Fit each run again without the sentences set aside: slower, but fair."
        ),
    ] = False,
    encoding: Encoding = None,
    format: Format = None,
    letters: Letters = None,
    model: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.py[:function]",
            help="A program that some of the runs were fitted with, so that they are scored as "
            "written. Give it once for each program.",
        ),
    ] = None,
) -> None:
    """Rank runs by how well they predict unseen sentences."""
    from ppl_pos.fitting.comparing import with_programs

    named = with_programs(runs, model, encoding) if model else runs
    with tokenizing(letters):
        ranking = ppl_pos.compare(
            named, held_out or None, refit=refit, encoding=encoding, format=format
        )
    print(ranking)


@app.command()
def export(
    run: RunFolder,
    format: Annotated[
        Literal["mkcls", "paths", "dictionary", "tagger"],
        typer.Option(
            help="mkcls gives each word and its class; paths gives bit strings, as brown-cluster "
            "does; dictionary gives each word and the name of its tag; tagger gives the file that "
            "tag and load_tagger open, and needs --out."
        ),
    ] = "mkcls",
    out: Annotated[
        Path | None,
        typer.Option(
            help="The file to write; the mkcls format also writes OUT.cats. "
            "[default: standard output]"
        ),
    ] = None,
    encoding: Encoding = None,
    classes: Classes = False,
    tags: Annotated[
        int | None,
        typer.Option(
            help="Split the classes until there are this many, each within a class of the run. "
            "For mkcls and paths. [default: no splitting]"
        ),
    ] = None,
) -> None:
    """Write the tagger as one file, or each word's class or tag for GIZA++, Moses and the like."""
    if format == "tagger" and out is None:
        raise InputError("--format tagger writes a binary file: name it with --out")
    loaded = ppl_pos.load(run, encoding=encoding, learned=not classes)
    if out is None:
        write_out(loaded._exported(format, tags)[""])
    else:
        loaded.export(out, format=format, num_tags=tags)


@app.command()
def grid(
    recipe: Annotated[Path, typer.Argument(help="A TOML file of corpora, models and seeds.")],
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for the runs and the table. [default: runs/ and the recipe's name]"
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(help="The folder that holds the corpora. [default: the recipe's folder]"),
    ] = None,
    scheduler: Scheduler = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            help="How many fits run at a time. [default: one per core, or 32 on a cluster]"
        ),
    ] = None,
) -> None:
    """Fit each combination of a recipe's corpora, models and seeds, and print one table.

    Fits that are already done are skipped.
    """
    from ppl_pos.fitting.grid import TABLE, grid_folder

    table = ppl_pos.grid(recipe, out, data=data, scheduler=scheduler, jobs=jobs)
    printing.print_grid(table, grid_folder(recipe, out) / TABLE)
    if failed := (table["error"] != "").sum():
        raise InputError(f"{failed} of {len(table)} cells failed; a rerun tries just those again")


@app.command()
def ngrams(
    corpus: Texts,
    out: Annotated[Path, typer.Option(help="A new or empty folder for the counts.")],
    order: Annotated[int, typer.Option(help="The length of the longest n-grams, from 2 to 5.")] = 5,
    cutoff: Annotated[
        int, typer.Option(help="Drop trigrams and longer n-grams seen fewer times than this.")
    ] = 3,
    case: Case = "auto",
    encoding: Encoding = None,
    format: Format = None,
    letters: Letters = None,
    scheduler: Scheduler = None,
) -> None:
    """Count a text's n-grams in bounded memory, for fit to train on."""
    ppl_pos.count_ngrams(corpus, **given(locals(), "corpus"))
    print(f"Saved in {out}")


@app.command()
def assumptions(
    files: TaggedFiles,
    gold: Gold = None,
    encoding: Encoding = None,
    format: Format = None,
    letters: Letters = None,
) -> None:
    """Measure how far each gold tag has a word of its own, and each word a single tag."""
    from ppl_pos.analysis import check_assumptions

    with tokenizing(letters):
        found = check_assumptions(files, gold=gold, encoding=encoding, format=format)
    printing.print_assumptions(found)


@app.command()
def models() -> None:
    """List the built-in models."""
    printing.print_models()


for command in (segment, align, parse):
    app.command()(command)


def main() -> None:
    show_warnings_once()
    gc.set_threshold(100_000)  # a corpus is many lists, and no garbage
    atexit.register(gc.freeze)  # or Python ends with a search of the libraries for garbage
    stop_on_signals()
    with checked_output():
        try:
            app(prog_name="ppl-pos")
        except InputError as error:
            sys.exit(f"error: {printable(str(error))}")
        except OSError as error:
            if error.errno not in _FAULTS_OF_A_DISK:
                raise
            place = f"{printable(str(error.filename))}: " if error.filename else ""
            sys.exit(f"error: {place}{error.strerror}")
        finally:
            wait_if_stopping()
