"""The commands. Each imports what it needs when it runs, so that --help stays quick."""

import gc
import io
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Literal

import typer

import ppl_pos
from ppl_pos.cli import printing
from ppl_pos.errors import InputError
from ppl_pos.runs import zoo
from ppl_pos.runs.folder import unused_folder

app = typer.Typer(
    help="Word classes from raw text, by Bayesian hidden Markov models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A folder written by fit.")]
Encoding = Annotated[
    str | None, typer.Option(help="Of files that are not UTF-8 or UTF-16, such as cp1252.")
]


@app.command()
def fit(
    corpus: Annotated[
        list[str],
        typer.Argument(
            help="CoNLL-U, or plain text with one tokenized sentence a line, or 'demo'."
        ),
    ],
    tags: Annotated[
        int | None, typer.Option(help="How many classes. [default: 20, or the dictionary's]")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="The run's folder. [default: a new one in runs/]")
    ] = None,
    model: Annotated[
        str, typer.Option(help="A name from 'ppl-pos models', or FILE.py[:function].")
    ] = zoo.DEFAULT_MODEL,
    order: Annotated[int | None, typer.Option(help="2 for tag bigrams, 3 for trigrams.")] = None,
    kernel: Annotated[
        str | None, typer.Option(help=f"{', '.join(zoo.KERNELS)}, or FILE.py[:name].")
    ] = None,
    init: Annotated[
        str | None, typer.Option(help=f"{', '.join(zoo.INITIALIZERS)}, or FILE.py[:function].")
    ] = None,
    approximate: Annotated[
        bool, typer.Option("--approximate", help="Use Blunsom and Cohn's biased sampler.")
    ] = False,
    dictionary: Annotated[
        Path | None, typer.Option(help="Lines 'word CLASS CLASS', or lines 'CLASS: word word'.")
    ] = None,
    chains: Annotated[int, typer.Option(help="How many chains.")] = 2,
    sweeps: Annotated[
        int | None,
        typer.Option(help="Per chain; half are warm-up. [default: 200, or 500 token by token]"),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same run.")] = 0,
    case: Annotated[
        Literal["auto", "keep", "lower"], typer.Option(help="auto folds sentence-initial capitals.")
    ] = "auto",
    encoding: Encoding = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a run that is already in the folder.")
    ] = False,
) -> None:
    """Induce classes from a text, and save the run."""
    folder = out or unused_folder(corpus[0])
    run = ppl_pos.fit(
        corpus,
        tags,
        model=model,
        order=order,
        kernel=kernel,
        init=init,
        approximate=approximate,
        dictionary=dictionary,
        chains=chains,
        sweeps=sweeps,
        seed=seed,
        case=case,
        encoding=encoding,
        out=folder,
        overwrite=overwrite,
    )
    printing.print_run(run, folder)


@app.command()
def tag(
    run: RunFolder,
    file: Annotated[str, typer.Argument(help="Plain text or CoNLL-U.")],
    encoding: Encoding = None,
) -> None:
    """Print a text as CoNLL-U, with each token's class in the MISC column."""
    sys.stdout.buffer.write(ppl_pos.load(run).tag_conllu(file, encoding=encoding).encode())


@app.command("eval")
def evaluate(
    run: RunFolder,
    file: Annotated[str, typer.Argument(help="CoNLL-U with gold tags.")],
    gold: Annotated[
        Literal["upos", "xpos"] | None, typer.Option(help="[default: each that is filled]")
    ] = None,
    encoding: Encoding = None,
) -> None:
    """Tag a text, and score the classes against its gold tags."""
    printing.print_scores(ppl_pos.load(run).evaluate(file, gold=gold, encoding=encoding))


@app.command()
def models() -> None:
    """List the built-in models."""
    printing.print_models()


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    gc.set_threshold(100_000)  # a corpus is many lists, and no garbage
    try:
        app(prog_name="ppl-pos")
    except InputError as error:
        sys.exit(f"error: {printing.printable(str(error))}")
    finally:
        _flush()


def _flush() -> None:
    """A reader that stops early, as `head` does, is no error."""
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
