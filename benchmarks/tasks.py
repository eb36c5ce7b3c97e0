"""Word segmentation and word alignment, each beside its baselines."""

import argparse
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from large_bitext import large_bitext
from processes import Usage, measure, median_and_range

from ppl_pos.alignment.bitext import link_scores, read_bitext, read_gold
from ppl_pos.segmentation import Segmenter
from ppl_pos.tasks.lines import NamedLines

SEEDS = range(3)
LANGUAGES = ("es", "nl", "ru")
ROUNDS = 3
PEER, DEFAULT = "eflomal-align", "feature HMM"

_JOIN = "atools -i forward -j reverse -c grow-diag-final-and > links"
_OURS = f"{sys.executable} -m ppl_pos align text {{}} > links"
ALIGNERS = {
    "fast_align": (
        "fast_align -i text -d -o -v > forward && fast_align -i text -d -o -v -r > reverse && "
        + _JOIN
    ),
    PEER: f"eflomal-align -i text -f forward -r reverse --overwrite && {_JOIN}",
    "basic Model 1": _OURS.format("--model model1 --features none"),
    "basic HMM": _OURS.format("--features none"),
    "feature Model 1": _OURS.format("--model model1"),
    "feature HMM, all pairs": _OURS.format("--no-screen"),
    DEFAULT: _OURS.format(""),
}


def spread(values: list[float]) -> str:
    low, mean, high = 100 * np.array([min(values), np.mean(values), max(values)])
    return f"{mean:.1f} ({low:.1f}-{high:.1f})"


def segment(data: Path) -> None:
    file = data / "br-phono.txt"
    print("| Model | Token F1 |\n|---|---|")
    cases: dict[str, dict] = {
        "basic, EM": {"features": "none"},
        "features, EM": {"kernel": "em", "sweeps": 100},
        "features, L-BFGS": {},
        "without `end_symbols`": {"features": "length,vowels,coarse_edges,fine_edges"},
        "without classes": {"features": "length,end_symbols"},
    }
    for name, options in cases.items():
        scores = [Segmenter.fit(file, seed=s, **options).evaluate(file)["f1"] for s in SEEDS]
        print(f"| {name} | {spread(scores)} |", flush=True)


class Sample(NamedTuple):
    """A parallel text, with the links of some lines."""

    text: NamedLines
    gold: list[str]
    copies: tuple[int, ...] = (0,)  # the lines at which those start


def align(data: Path) -> None:
    """Error rate on the test part and CPU seconds. The default and eflomal take turns."""
    samples = [_sample(data, language, ("test",)) for language in LANGUAGES]
    print(f"| | {' | '.join(f'en-{language}' for language in LANGUAGES)} |\n|---|---|---|---|")
    _aligned(samples[0], DEFAULT)  # which compiles
    for name in filter(_is_installed, ALIGNERS):
        cells = (_aligned(sample, name) for sample in samples)
        row = " | ".join(f"{error} in {usage.seconds:.1f} s" for error, usage in cells)
        print(f"| {name} | {row} |", flush=True)
    if _is_installed(PEER):
        ratios = [[_time_ratio(sample) for _ in range(ROUNDS)] for sample in samples]
        print(f"| the default's time / eflomal's | {' | '.join(map(median_and_range, ratios))} |")


def align_large(data: Path, lines: int, names: tuple[str, ...]) -> None:
    """On copies of en-es with a growing vocabulary. The programs take turns."""
    text, links, _ = _sample(data, "es", ("test", "dev", "train"))
    bitext, linked = read_bitext(text, None, "keep"), read_gold(links, None, text)
    gold = _sample(data, "es", ("test",)).gold
    large = NamedLines(large_bitext(bitext, linked, lines), "the large text")
    sides = zip(*(line.split(" ||| ") for line in large), strict=True)
    types = " + ".join(f"{len({w for s in side for w in s.split()}):,}" for side in sides)
    _aligned(Sample(text, gold), DEFAULT)  # which compiles
    print("| Program | Lines | Word types | CPU seconds | MB | First copy | Last copy |")
    print("|---" * 7 + "|")
    for name in filter(_is_installed, names):
        errors, usage = _aligned(
            Sample(large, gold, (0, (lines // len(text) - 1) * len(text))), name
        )
        figures = f"{usage.seconds:.0f} | {usage.megabytes:,.0f} | {errors}"
        print(f"| {name} | {lines:,} | {types} | {figures} |", flush=True)


def _is_installed(name: str) -> bool:
    return " " in name or bool(shutil.which(name) and shutil.which("atools"))


def _sample(data: Path, language: str, linked: tuple[str, ...]) -> Sample:
    """The test, dev and train texts, with the links of these parts."""
    text, gold = NamedLines([], f"en-{language}"), []
    for part in ("test", "dev", "train"):
        for line in (data / f"en-{language}.{part}.tsv").read_text("utf-8").splitlines():
            source, target, links = line.split("\t")
            text.append(f"{source} ||| {target}".lower())
            gold += [links] * (part in linked)
    return Sample(text, gold)


def _time_ratio(sample: Sample) -> float:
    return _aligned(sample, DEFAULT)[1].seconds / _aligned(sample, PEER)[1].seconds


def _aligned(sample: Sample, name: str) -> tuple[str, Usage]:
    """The error rate of each copy in percent, as cells of a table."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "text").write_text("\n".join(sample.text) + "\n", "utf-8")
        usage = measure(["sh", "-c", ALIGNERS[name]], Path(folder))
        output, errors = Path(folder, "links").read_text().splitlines(), []
    for start in sample.copies:
        linked = slice(start, start + len(sample.gold))
        text = NamedLines(sample.text[linked], sample.text.name)
        found, gold = (read_gold(links, None, text) for links in (output[linked], sample.gold))
        errors.append(100 * link_scores(list(map(list, found)), gold)["error_rate"])
    return " | ".join(f"{error:.1f}" for error in errors), usage


def main() -> None:
    tasks: dict[str, Callable[[Path], None]] = {
        "segment": segment,
        "align": align,
        "align-large": partial(align_large, lines=200_000, names=(DEFAULT, PEER) * ROUNDS),
        "align-million": partial(align_large, lines=1_000_000, names=(DEFAULT,)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("data", type=Path, help="the folder that holds the task's files")
    arguments = parser.parse_args()
    tasks[arguments.task](arguments.data.absolute())


if __name__ == "__main__":
    main()
