"""Time, memory and accuracy of the default on n-gram counts, as the counts are multiplied."""

import argparse
import gzip
import string
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from processes import fit_command, measure

import ppl_pos
from ppl_pos.analysis import score
from ppl_pos.corpus.reading import read

TAGS = 45
COPIES, RARE, PREFIXES = 10, 50, 52  # on en-brown, these give a million word types


def enlarged(sentences: list[list[str]]) -> list[list[str]]:
    """Copy the text, and give each token of a rare word one of some prefixes at random."""
    frequencies = Counter(word for words in sentences for word in words)
    prefixes = [a + b for a in string.ascii_lowercase for b in "ae"][:PREFIXES]
    drawn = iter(np.random.default_rng(0).integers(PREFIXES, size=COPIES * frequencies.total()))
    return [
        [sys.intern(prefixes[next(drawn)] + w) if frequencies[w] < RARE else w for w in words]
        for words in sentences * COPIES
    ]


def multiply(counts: Path, factor: int, path: Path) -> None:
    with path.open("w", encoding="utf-8") as out:
        for part in sorted(counts.glob("*gms/*")):
            with gzip.open(part, "rt", encoding="utf-8") as lines:
                rows = (line.rsplit("\t", 1) for line in lines)
                out.writelines(f"{words}\t{int(count) * factor}\n" for words, count in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--factors", type=int, nargs="+", default=[1, 100])
    parser.add_argument("--million-words", action="store_true")
    parser.add_argument("--options", default="", help="for fit")
    arguments = parser.parse_args()
    print("| Tokens | Word types | CPU seconds | Peak MB | Many-to-one |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder, document = Path(name), read(arguments.corpus)
        text = enlarged(document.sentences) if arguments.million_words else document.sentences
        ppl_pos.count_ngrams(text, folder / "counts", order=3, case="keep", progress=False)
        words = [word for sentence in text[: len(document.sentences)] for word in sentence]
        del text
        for factor in arguments.factors:
            multiply(folder / "counts", factor, folder / "multiplied")
            options = f"--format counts {arguments.options}"
            usage = measure(fit_command("multiplied", TAGS, "pyp-1hmm-ending", options), folder)
            table = ppl_pos.load(folder / "run").words()
            accuracy = score(table["class"][words], document.gold["upos"]).many_to_one
            sizes = f"{table['tokens'].sum():,} | {len(table):,}"
            cost = f"{usage.seconds:,.0f} | {usage.megabytes:,.0f}"
            print(f"| {sizes} | {cost} | {100 * accuracy:.1f} |", flush=True)


if __name__ == "__main__":
    main()
