"""What the default model gains from extra text, and from vectors that are made from other text."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import ppl_pos
from ppl_pos import Corpus
from ppl_pos.analysis import score
from ppl_pos.corpus.reading import read

SPLIT = ("fi-ftb", "tr-imst", "id-gsd", "pt-bosque")
SEEDS, TEXT_TOKENS, DIMENSIONS = (0, 1, 2), 20_000, 50


def cell(text: list[list[str]], gold: list[str], num_tags: int, **options: Any) -> str:
    """Mean many-to-one, its range over seeds, and mean V-measure, on the text alone."""
    runs = (ppl_pos.fit(text, num_tags, seed=seed, progress=False, **options) for seed in SEEDS)
    scores = [score(run.classes[: len(gold)], gold) for run in runs]
    accuracy, v_measure = 100 * np.array([(s.many_to_one, s.v_measure) for s in scores]).T
    spread = f"{accuracy.min():.1f}-{accuracy.max():.1f}"
    return f"{accuracy.mean():.1f} ({spread}) / {v_measure.mean():.1f}"


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def with_the_rest_as_extra(path: Path) -> None:
    document = read(path)
    ends = np.cumsum(list(map(len, document.sentences)))
    count, gold = int(np.searchsorted(ends, TEXT_TOKENS)) + 1, document.gold["upos"]
    fit = document.sentences[:count], gold[: ends[count - 1]], len(set(gold))
    extra, size = document.sentences[count:], ends[-1] - ends[count - 1]
    print_row(path.name.split(".")[0], f"{size:,}", cell(*fit), cell(*fit, extra=extra))


def with_another_corpus(path: Path, other: Path) -> None:
    document, extra = read(path), read(other).sentences
    fit = document.sentences, document.gold["xpos"], len(set(document.gold["xpos"]))
    corpus = Corpus.from_sentences(extra)
    with tempfile.TemporaryDirectory() as folder:
        rows = zip(corpus.vocabulary, corpus.vectors(DIMENSIONS), strict=True)
        file = Path(folder, "vectors.txt")
        file.write_text("".join(f"{w} {' '.join(map(str, v))}\n" for w, v in rows), "utf-8")
        print_row("nothing", cell(*fit))
        print_row("vectors", cell(*fit, vectors=file))
    print_row("extra text", cell(*fit, extra=extra))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the corpora")
    data = parser.parse_args().data
    print_row("Corpus", "Extra tokens", "Alone", "With extra text")
    for name in SPLIT:
        with_the_rest_as_extra(data / f"{name}.conllu.gz")
    print_row("en-wsj, given from en-brown", "Score")
    with_another_corpus(data / "en-wsj.conllu.gz", data / "en-brown.conllu.gz")


if __name__ == "__main__":
    main()
