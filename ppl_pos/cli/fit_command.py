"""The command `fit`."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

import ppl_pos
from ppl_pos.catalogue import DEFAULT_MODEL, INITIALIZERS, KERNELS, UNTIED_DEFAULT, models_taking
from ppl_pos.cli import printing
from ppl_pos.cli.options import Case, Encoding, Format, Letters, Overwrite, Scheduler, Texts, given
from ppl_pos.runs.folder import unused_folder
from ppl_pos.runtime.stopping import on_stop


def fit(
    corpus: Texts,
    tags: Annotated[
        int | None,
        typer.Option(help="The number of classes. [default: 20, or a dictionary's and spare ones]"),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder to save the run in. [default: a new one in runs/]"),
    ] = None,
    extra: Annotated[
        list[str] | None,
        typer.Option(
            help="One more file or folder to learn from, which is not to be tagged. You can "
            "repeat the option."
        ),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            help=f"A name from 'ppl-pos models', or FILE.py[:function]. [default: {DEFAULT_MODEL}, "
            f"or with a dictionary or another kernel {UNTIED_DEFAULT}]"
        ),
    ] = None,
    order: Annotated[
        int | None, typer.Option(help="2 for tag bigrams, 3 for trigrams. [default: the model's]")
    ] = None,
    kernel: Annotated[
        str | None,
        typer.Option(
            help=f"The inference method: {', '.join(KERNELS)}, or FILE.py[:name]. "
            "[default: the model's]"
        ),
    ] = None,
    backend: Annotated[
        Literal["numpyro", "pyro"] | None,
        typer.Option(
            help="The library that runs the model. "
            "[default: numpyro, unless the program is written for Pyro]"
        ),
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(
            help="The torch device, such as cuda, for --encoder, and for "
            f"{', '.join(models_taking('device'))} and similar programs under Pyro."
        ),
    ] = None,
    init: Annotated[
        str | None,
        typer.Option(
            help=f"The starting classes: {', '.join(INITIALIZERS)}, a run's folder, or "
            "FILE.py[:function]."
        ),
    ] = None,
    anneal: Annotated[
        bool,
        typer.Option(
            help="Anneal a sampler's type-level warm-up, or exchange without --init. A start from "
            "merging (the usual default) or from a run is never annealed. Turn it off to stay "
            "near any other --init."
        ),
    ] = True,
    approximate: Annotated[
        bool, typer.Option("--approximate", help="Use Blunsom and Cohn's biased sampler.")
    ] = False,
    hull: Annotated[
        Literal["brown", "cca", "best-fit", "random"] | None,
        typer.Option(
            help="How the contexts of words are represented when the model or --init is "
            f"{' or '.join(models_taking('hull'))}. [default: brown]"
        ),
    ] = None,
    anchor: Annotated[
        list[str] | None,
        typer.Option(
            help="An anchor word for an anchor model. Repeat it to anchor further classes."
        ),
    ] = None,
    dictionary: Annotated[
        Path | None,
        typer.Option(
            help="A file of the classes that words may take, with lines 'word CLASS CLASS' or "
            "'CLASS: word word'. It can also be a table, LIFT or a Toolbox dictionary."
        ),
    ] = None,
    vectors: Annotated[
        Path | None,
        typer.Option(
            help="Pretrained word vectors for the default model, or for a program that takes them, "
            "in the text format of word2vec, GloVe or fastText."
        ),
    ] = None,
    encoder: Annotated[
        str | None,
        typer.Option(
            metavar="NAME_OR_FOLDER",
            help="A pretrained Hugging Face model, such as FacebookAI/xlm-roberta-base. Its "
            "vectors count as far as it knows the language.",
        ),
    ] = None,
    chains: Annotated[
        int | None, typer.Option(help="How many chains, or starts of an optimizer. [default: 2]")
    ] = None,
    sweeps: Annotated[
        int | None,
        typer.Option(
            help="The number of iterations of each chain. A sampler spends half on warm-up. "
            "[default: the model's]"
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same run.")] = 0,
    case: Case = "auto",
    letters: Letters = None,
    encoding: Encoding = None,
    format: Format = None,
    extra_format: Annotated[
        str | None, typer.Option(help="The format of --extra. [default: as for the corpus]")
    ] = None,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool,
        typer.Option(
            "--resume", help="Continue the fit in --out. More --sweeps extend a finished one."
        ),
    ] = False,
    scheduler: Scheduler = None,
) -> None:
    """Induce classes from a text, and save the run."""
    options = given(locals(), "corpus", "tags", "anchor", "out")
    with nullcontext(out) if out else unused_folder(corpus[0]) as folder:
        how = f"add: --out {folder} --resume"
        with on_stop(partial(printing.print_how_to_go_on, folder, how)):
            run = ppl_pos.fit(
                corpus, tags, anchors=anchor or (), out=out if resume else folder, **options
            )
    printing.print_run(run, folder)
