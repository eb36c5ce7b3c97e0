"""What the commands print."""

import shutil
import textwrap
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rich.cells import cell_len

from ppl_pos.runs import zoo

if TYPE_CHECKING:
    from ppl_pos import Run
    from ppl_pos.analysis import Scores


def print_run(run: "Run", folder: Path) -> None:
    width = min(shutil.get_terminal_size((100, 0)).columns, 120)
    sizes = np.bincount(run.classes, minlength=len(run.class_names))
    labels = [f"{index:>5} {printable(name)}" for index, name in enumerate(run.class_names)]
    label_width = max(map(len, labels))
    print(f"\n{'class':<{label_width}} {'tokens':>9}  top words")
    for label, size, words in zip(labels, sizes, run.top_words(12), strict=True):
        line = f"{label:<{label_width}} {size:>9,} "
        for rank, word in enumerate(map(printable, words)):
            if rank >= 3 and cell_len(f"{line} {word}") > width:
                break
            line += f" {word}"
        print(line.rstrip())
    print(f"\n{textwrap.fill(run.verdict, width)}\n")
    if scores := run.evaluate():
        print_scores(scores)
        print()
    print(f"Saved in {folder}")


def print_scores(scores_by_column: Mapping[str, "Scores"]) -> None:
    for column, scores in scores_by_column.items():
        print(
            f"{column}: many-to-one {scores.many_to_one:.1%}, one-to-one {scores.one_to_one:.1%}, "
            f"V-measure {scores.v_measure:.1%}, "
            f"variation of information {scores.variation_of_information:.2f} bits"
        )


def print_models() -> None:
    for name, entry in zoo.MODELS.items():
        default = " (the default)" if name == zoo.DEFAULT_MODEL else ""
        print(f"{name:<15}{entry.description}{default}")


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a terminal does not obey them."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)
