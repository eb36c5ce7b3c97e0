"""The commands `segment`, `align` and `parse`. Their scores go to standard error."""

import sys
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ppl_pos.cli.options import Encoding, Format, Letters, Overwrite, given, tokenizing
from ppl_pos.cli.printing import print_how_to_go_on, write_out
from ppl_pos.errors import InputError
from ppl_pos.runtime.files import refuse_to_replace
from ppl_pos.runtime.stopping import on_stop

File = Annotated[str, typer.Argument(metavar="FILE", help="A file, or '-' for standard input.")]
Features = Annotated[
    str | None,
    typer.Option(
        help="The feature templates: none, or a comma-separated list of default, template "
        "names and FILE.py[:function]."
    ),
]
Kernel = Annotated[Literal["lbfgs", "em"] | None, typer.Option(help="The optimizer.")]
Kappa = Annotated[
    float | None, typer.Option(help="The strength of the penalty on the squared feature weights.")
]
Sweeps = Annotated[int | None, typer.Option(help="The largest number of iterations.")]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same run.")]
Out = Annotated[
    Path | None, typer.Option(help="Save the run in this folder, and checkpoints on the way.")
]
Saved = Annotated[
    Path | None, typer.Option("--run", help="Use this saved run instead of fitting a new one.")
]
_NOT_FOR_FITTING = ("encoding", "out", "overwrite", "run")


def segment(
    file: File,
    features: Features = None,
    classes: Annotated[
        Path | None,
        typer.Option(
            help="A file of phonological classes, with lines such as 'vowel: a e i'. "
            "[default: Brent's, if the text is in his transcription]"
        ),
    ] = None,
    kernel: Kernel = None,
    kappa: Kappa = None,
    sweeps: Sweeps = None,
    seed: Seed = None,
    encoding: Encoding = None,
    out: Out = None,
    overwrite: Overwrite = False,
    run: Saved = None,
) -> None:
    """Split each line into words. Spaces in the input are used only to score the result."""
    options = given(locals(), "file", *_NOT_FOR_FITTING)
    from ppl_pos.segmentation import Segmenter
    from ppl_pos.segmentation.segmenter import has_spaces, token_scores
    from ppl_pos.tasks.lines import read_lines

    lines = read_lines(file, encoding)
    segmenter = _fit_or_load(Segmenter, lines, options, run, out, overwrite, encoding=encoding)
    found = segmenter._segment(lines, progress=True)
    write_out("".join(f"{line}\n" for line in found))
    _print_scores(token_scores(found, lines) if has_spaces(lines) else {})


def align(
    file: File,
    gold: Annotated[
        Path | None,
        typer.Option(help="A file with the correct links of the first lines, to score against."),
    ] = None,
    direction: Annotated[
        Literal["both", "forward", "reverse"],
        typer.Option(
            help="forward links each target word to a source word, reverse does the "
            "opposite, and both combines the two."
        ),
    ] = "both",
    threshold: Annotated[
        float | None,
        typer.Option(
            help="The lowest probability that makes a link under --direction both. [default: 0.25]"
        ),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(
            help="Write each source word's translations and their probabilities to this file, or "
            "with --direction reverse each target word's."
        ),
    ] = None,
    features: Features = None,
    dictionary: Annotated[
        Path | None,
        typer.Option(help="A file with a source word and its translation on each line."),
    ] = None,
    model: Annotated[
        Literal["hmm", "model1"] | None,
        typer.Option(help="The HMM aligner, or IBM Model 1. [default: hmm]"),
    ] = None,
    agreement: Annotated[
        bool | None, typer.Option(help="Train the two directions to agree. [default: yes]")
    ] = None,
    screen: Annotated[
        bool | None,
        typer.Option(
            help="Learn only the pairs of words that a rough aligner finds likely. [default: for "
            "the HMM with features, and for any large text]"
        ),
    ] = None,
    case: Annotated[
        Literal["lower", "keep"] | None,
        typer.Option(help="Make all words lower case, or keep their capitals. [default: lower]"),
    ] = None,
    kernel: Kernel = None,
    kappa: Kappa = None,
    sweeps: Sweeps = None,
    encoding: Encoding = None,
    out: Out = None,
    overwrite: Overwrite = False,
    run: Saved = None,
) -> None:
    """Link the words of `source ||| target` lines, and print `i-j` pairs."""
    options = given(locals(), "file", "gold", "direction", "threshold", "table", *_NOT_FOR_FITTING)
    from ppl_pos.alignment import Aligner
    from ppl_pos.alignment.bitext import link_scores, read_gold
    from ppl_pos.alignment.decoding import check_decoding
    from ppl_pos.tasks.lines import read_lines

    check_decoding(direction, threshold)
    if table:
        refuse_to_replace(table, file, gold, dictionary)
    lines = read_lines(file, encoding)
    right = gold and read_gold(gold, encoding, lines)
    aligner = _fit_or_load(Aligner, lines, options, run, out, overwrite, encoding=encoding)
    if table:
        aligner.export(table, direction="forward" if direction == "both" else direction)
    found = aligner._align(lines, direction, threshold, progress=True)
    write_out("".join(" ".join(f"{i}-{j}" for i, j in links) + "\n" for links in found))
    _print_scores(link_scores(found, right) if right else {})


def parse(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="The text to parse, in any form that fit reads."),
    ],
    classes: Annotated[
        Path | None,
        typer.Option(
            metavar="RUN",
            help="Use this run's learned or guessed UPOS tags, or else its classes, in place of "
            "the text's tags.",
        ),
    ] = None,
    column: Annotated[
        Literal["xpos", "upos"] | None,
        typer.Option(
            help="The column of tags to use. [default: upos if it has those of Universal "
            "Dependencies, and else xpos if it is filled]"
        ),
    ] = None,
    features: Features = None,
    nouns: Annotated[
        str | None,
        typer.Option(
            help="A regular expression for the tags of nouns. [default: the Penn and UD tags]"
        ),
    ] = None,
    verbs: Annotated[
        str | None,
        typer.Option(
            help="A regular expression for the tags of verbs. [default: the Penn and UD tags]"
        ),
    ] = None,
    prior: Annotated[
        Literal["universal", "none"] | None,
        typer.Option(
            help="Whether to prefer trees like those of Universal Dependencies. [default: "
            "universal, except with the tags in xpos]"
        ),
    ] = None,
    max_length: Annotated[
        int | None,
        typer.Option(
            help="Train only on sentences of at most this many words. [default: 15, or 10 "
            "without a prior]"
        ),
    ] = None,
    kernel: Kernel = None,
    kappa: Kappa = None,
    sweeps: Sweeps = None,
    seed: Seed = None,
    encoding: Encoding = None,
    format: Format = None,
    letters: Letters = None,
    out: Out = None,
    overwrite: Overwrite = False,
    run: Saved = None,
) -> None:
    """Induce a dependency grammar, and print the text as CoNLL-U with its trees."""
    options = given(locals(), "files", "classes", "format", "letters", *_NOT_FOR_FITTING)
    from ppl_pos import load
    from ppl_pos.corpus.reading import read
    from ppl_pos.grammar import Parser

    tagger = classes and load(classes, encoding=encoding)
    with tagger._tokenizing() if tagger else nullcontext(), tokenizing(letters):
        text = read(files, encoding, format)
    parser = _fit_or_load(Parser, text, options, run, out, overwrite, classes=tagger)
    write_out(parser.parse(text, classes=tagger))
    _print_scores(parser.evaluate(text, classes=tagger, max_length=None), "All sentences: ")
    _print_scores(parser.evaluate(text, classes=tagger), "Up to ten words: ")


def _fit_or_load(
    kind: Any,
    text: Any,
    options: dict,
    run: Path | None,
    out: Path | None,
    overwrite: bool,
    **more: Any,
) -> Any:
    """Fit a segmenter, an aligner or a parser, or with --run load a saved one."""
    if run is None:
        with on_stop(partial(print_how_to_go_on, out, "repeat the command")):
            fitted = kind.fit(text, out=out, overwrite=overwrite, **options, **more)
    elif unused := sorted(options.keys() - {"features"}):
        flag = "no-" * (options[unused[0]] is False) + unused[0].replace("_", "-")
        raise InputError(f"--run fits nothing, so it takes no --{flag}")
    else:
        fitted = kind.load(run, **options)
        if out:
            fitted.save(out, overwrite=overwrite)
    if out:
        print(f"Saved in {out}", file=sys.stderr)
    return fitted


def _print_scores(scores: Mapping[str, float], label: str = "") -> None:
    if scores:
        line = ", ".join(f"{name.replace('_', ' ')} {value:.1%}" for name, value in scores.items())
        print(label + line, file=sys.stderr)
