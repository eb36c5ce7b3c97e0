"""Word segmentation and word alignment, each beside its baselines."""

import argparse
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import measure

from ppl_pos.alignment.bitext import link_scores, read_bitext, read_gold
from ppl_pos.segmentation import Segmenter

SEEDS = range(3)
LANGUAGES = ("es", "nl", "ru")

_JOIN = "atools -i forward -j reverse -c grow-diag-final-and > links"
_OURS = f"{sys.executable} -m ppl_pos align text {{}} > links"
ALIGNERS = {
    "fast_align": (
        "fast_align -i text -d -o -v > forward && fast_align -i text -d -o -v -r > reverse && "
        + _JOIN
    ),
    "eflomal-align": f"eflomal-align -i text -f forward -r reverse --overwrite && {_JOIN}",
    "basic Model 1": _OURS.format("--model model1 --features none"),
    "basic HMM": _OURS.format("--features none"),
    "feature Model 1": _OURS.format("--model model1"),
    "feature HMM": _OURS.format(""),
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


def align(data: Path) -> None:
    """Error rate on the test part and CPU seconds. The test, dev and train texts are all read."""
    print(f"| | {' | '.join(f'en-{language}' for language in LANGUAGES)} |\n|---|---|---|---|")
    for name, command in ALIGNERS.items():
        if " " in name or (shutil.which(name) and shutil.which("atools")):
            cells = [_aligned(data, language, command) for language in LANGUAGES]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _aligned(data: Path, language: str, command: str) -> str:
    parts = [
        [
            line.split("\t")
            for line in (data / f"en-{language}.{part}.tsv").read_text("utf-8").splitlines()
        ]
        for part in ("test", "dev", "train")
    ]
    text = [f"{source} ||| {target}".lower() for part in parts for source, target, _ in part]
    gold = read_gold([links for *_, links in parts[0]], None, read_bitext(text, None, "keep"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "text").write_text("\n".join(text) + "\n", "utf-8")
        seconds = measure(["sh", "-c", command], Path(folder)).seconds
        found = read_gold(Path(folder, "links"), None, read_bitext(text, None, "keep"))
    return f"{100 * link_scores(list(map(list, found)), gold)['error_rate']:.1f} in {seconds:.0f} s"


def main() -> None:
    tasks = {task.__name__: task for task in (segment, align)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("data", type=Path, help="the folder that holds the task's files")
    arguments = parser.parse_args()
    tasks[arguments.task](arguments.data.absolute())


if __name__ == "__main__":
    main()
