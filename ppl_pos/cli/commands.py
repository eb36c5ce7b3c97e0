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
from ppl_pos.estimators.catalogue import INITIALIZERS, PROGRAM_ITERATIONS
from ppl_pos.runs import zoo
from ppl_pos.runs.folder import unused_folder

app = typer.Typer(
    help="Word classes from raw text, by hidden Markov models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A folder written by fit.")]
Encoding = Annotated[
    str | None, typer.Option(help="Of files that are not UTF-8 or UTF-16, such as cp1252.")
]
Gold = Annotated[
    Literal["upos", "xpos"] | None, typer.Option(help="[default: each that is filled]")
]
TaggedFile = Annotated[str, typer.Argument(help="CoNLL-U with gold tags.")]
Viterbi = Annotated[
    bool,
    typer.Option("--viterbi", help="Take each sentence's likeliest sequence."),
]
Templates = Annotated[
    str | None,
    typer.Option("--model", help="The run's FILE.py[:function], for its own log-linear features."),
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
        str | None,
        typer.Option(help=f"{', '.join([*zoo.KERNELS, *PROGRAM_ITERATIONS])}, or FILE.py[:name]."),
    ] = None,
    init: Annotated[
        str | None, typer.Option(help=f"{', '.join(INITIALIZERS)}, or FILE.py[:function].")
    ] = None,
    anneal: Annotated[
        bool, typer.Option(help="Let frequent words move freely at first; this loosens --init.")
    ] = True,
    approximate: Annotated[
        bool, typer.Option("--approximate", help="Use Blunsom and Cohn's biased sampler.")
    ] = False,
    hull: Annotated[
        Literal["brown", "cca", "best-fit", "random"] | None,
        typer.Option(help="Of an anchor model or initializer. [default: brown]"),
    ] = None,
    anchor: Annotated[
        list[str] | None, typer.Option(help="The next class's anchor word. Can be repeated.")
    ] = None,
    dictionary: Annotated[
        Path | None, typer.Option(help="Lines 'word CLASS CLASS', or lines 'CLASS: word word'.")
    ] = None,
    chains: Annotated[
        int | None, typer.Option(help="How many chains, or starts of an optimizer. [default: 2]")
    ] = None,
    sweeps: Annotated[
        int | None,
        typer.Option(help="Per chain; half of a sampler's are warm-up. [default: the model's]"),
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
        anneal=anneal,
        approximate=approximate,
        hull=hull,
        anchors=anchor or (),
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
    viterbi: Viterbi = False,
    model: Templates = None,
) -> None:
    """Print a text as CoNLL-U, with each token's class in the MISC column."""
    tagged = ppl_pos.load(run, model=model).tag_conllu(file, encoding=encoding, viterbi=viterbi)
    sys.stdout.buffer.write(tagged.encode())


@app.command("eval")
def evaluate(
    run: RunFolder,
    file: TaggedFile,
    gold: Gold = None,
    encoding: Encoding = None,
    viterbi: Viterbi = False,
    model: Templates = None,
) -> None:
    """Tag a text, and score the classes against its gold tags."""
    loaded = ppl_pos.load(run, model=model)
    printing.print_scores(loaded.evaluate(file, gold=gold, encoding=encoding, viterbi=viterbi))


@app.command()
def assumptions(file: TaggedFile, gold: Gold = None, encoding: Encoding = None) -> None:
    """Check on gold tags that each tag has an anchor word, and each word one tag."""
    from ppl_pos.analysis import check_assumptions

    printing.print_assumptions(check_assumptions(file, gold=gold, encoding=encoding))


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
