"""The time of the first fit on a machine and of a small fit, as ratios to another checkout."""

import argparse
import compileall
import os
import sys
import tempfile
from pathlib import Path

from processes import Usage, measure, median_and_range, write_plain_text

import ppl_pos

TOKENS = 30_000
FIT = [sys.executable, "-m", "ppl_pos", "fit", "text.txt", "--out", "run", "--overwrite"]


def first_and_second_fit(checkout: Path, folder: Path) -> tuple[Usage, Usage]:
    """Times a default fit with an empty compile cache, and then the same fit again."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(PYTHONPATH=str(checkout), NUMBA_CACHE_DIR=cache)
        return measure(FIT, folder), measure(FIT, folder)


def keep_first_tokens(text: Path) -> None:
    lines, tokens = [], 0
    for line in text.read_text("utf-8").splitlines(keepends=True):
        if tokens < TOKENS:
            lines.append(line)
            tokens += len(line.split())
    text.write_text("".join(lines), "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help=f"its first {TOKENS:,} tokens are fitted")
    parser.add_argument("checkout", type=Path, help="the folder of another version of ppl-pos")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    checkouts = Path(ppl_pos.__file__).parents[1], arguments.checkout.resolve()
    for checkout in checkouts:
        compileall.compile_dir(checkout / "ppl_pos", quiet=2)  # as pip does on installing
    with tempfile.TemporaryDirectory() as name:
        write_plain_text(arguments.corpus, Path(name, "text.txt"))
        keep_first_tokens(Path(name, "text.txt"))
        rounds = [
            [first_and_second_fit(checkout, Path(name)) for checkout in checkouts]
            for _ in range(arguments.rounds)
        ]
    print("| Fit | CPU seconds | Ratio | By the clock | Ratio |\n|---|---|---|---|---|")
    for fit, label in enumerate(("with an empty cache", "the next one")):
        cells = []
        for field in ("seconds", "wall"):
            times = [[getattr(usages[fit], field) for usages in both] for both in rounds]
            cells.append(median_and_range([ours for ours, _ in times], 1))
            cells.append(median_and_range([ours / theirs for ours, theirs in times]))
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
