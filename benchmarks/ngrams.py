"""The experiment of Smith and Eisner (2012): EM on n-gram counts beside EM on their text."""

import argparse
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from processes import measure
from threadpoolctl import threadpool_limits

import ppl_pos
from ppl_pos.analysis import score
from ppl_pos.catalogue import MODELS
from ppl_pos.corpus.ngrams.files import read_ngrams
from ppl_pos.corpus.reading import read
from ppl_pos.estimators.problem import Problem
from ppl_pos.runtime.checkpointer import Checkpointer

LEAST_COUNT, SEEDS = 5, 3
SWAPPED = 0.1
SIZES = [(1, 3), (3, 3), (10, 3), (10, 10)]  # copies, and the cutoff


def accuracy(sentences: list[list[str]], gold: list[str], folder: Path, sweeps: int) -> None:
    """Score EM on the text and EM on its counts, with every tenth sentence held out."""
    tags = np.split(np.array(gold), np.cumsum(list(map(len, sentences)))[:-1])
    held, training = sentences[9::10], [s for i, s in enumerate(sentences) if i % 10 != 9]
    seen: dict[str, Counter] = defaultdict(Counter)
    for index in (i for i in range(len(sentences)) if i % 10 != 9):
        for word, tag in zip(sentences[index], tags[index].tolist(), strict=True):
            seen[word][tag] += 1
    dictionary = {word: sorted(tags) for word, tags in seen.items() if tags.total() >= LEAST_COUNT}
    ppl_pos.count_ngrams(training, folder / "training", case="keep", progress=False)
    print("| Model | Accuracy | Many-to-one | Held-out nats a token |\n|---|---|---|---|")
    for model, source in (("baum-welch", training), ("ngram-hmm", folder / "training")):
        rows = []
        for seed in range(SEEDS):
            options = {"dictionary": dictionary, "chains": 1, "seed": seed, "sweeps": sweeps}
            run = ppl_pos.fit(source, model=model, case="keep", progress=False, **options)  # type: ignore[arg-type]
            found, right = np.concatenate(run.tag(held)), np.concatenate(tags[9::10])
            named = np.mean(np.array(run.class_names)[found] == right)
            density = run.log_predictive(held).sum() / len(right)
            rows.append([100 * named, 100 * score(found, right).many_to_one, density])
        (mean, loose, density), low, high = np.mean(rows, 0), np.min(rows, 0), np.max(rows, 0)
        spread = f"{mean:.1f} ({low[0]:.1f}-{high[0]:.1f})"
        print(f"| `{model}` | {spread} | {loose:.1f} | {density:.3f} |", flush=True)


def enlarge(sentences: list[list[str]], gold: list[str], copies: int, path: Path) -> None:
    """In each further copy, some tokens become another random token of the same gold tag."""
    words, tags = np.array([w for s in sentences for w in s], object), np.array(gold)
    rng, ends = np.random.default_rng(0), np.cumsum(list(map(len, sentences)))[:-1]
    with path.open("w", encoding="utf-8") as file:
        for copy in range(copies):
            new = words.copy()
            for tag in np.unique(tags) if copy else ():
                swapped = (tags == tag) & (rng.random(len(tags)) < SWAPPED)
                new[swapped] = rng.choice(words[tags == tag], swapped.sum())
            file.writelines(" ".join(sentence) + "\n" for sentence in np.split(new, ends))


def iteration_seconds(model: str, corpus: ppl_pos.Corpus, num_tags: int) -> float:
    """Return an iteration's time, as the median of three after the first."""
    times: list[float] = []
    rng, tick = np.random.default_rng(0), lambda *_: times.append(time.process_time())
    MODELS[model].load()(Problem(corpus, num_tags, rng, 4, checkpointer=Checkpointer(report=tick)))
    return float(np.median(np.diff(times)))


def speed(sentences: list[list[str]], gold: list[str], folder: Path) -> None:
    print(
        "\n| Tokens | Cutoff | N-grams | Counting | 12 tags | 45 tags |\n|---|---|---|---|---|---|"
    )
    for copies, cutoff in SIZES:
        text, counts = folder / "text.txt", folder / f"{copies}-{cutoff}"
        enlarge(sentences, gold, copies, text)
        options = f"ngrams text.txt --out {counts.name} --cutoff {cutoff} --case keep"
        usage = measure([sys.executable, "-m", "ppl_pos", *options.split()], folder)
        ngrams = read_ngrams(counts, None, None, "keep")
        assert ngrams is not None
        with text.open(encoding="utf-8") as file:
            corpus = ppl_pos.Corpus.from_sentences(list(map(sys.intern, s.split())) for s in file)
        cells = [
            f"{iteration_seconds('ngram-hmm', ngrams.corpus, tags):.2f} / "
            f"{iteration_seconds('baum-welch', corpus, tags):.2f}"
            for tags in (12, 45)
        ]
        size = sum(len(grams.rows) for grams in ngrams.corpus.orders)
        row = [f"{len(corpus.words):,}", str(cutoff), f"{size:,}", f"{usage.seconds:.0f}", *cells]
        print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--sweeps", type=int, default=100)
    parser.add_argument("--only", choices=["accuracy", "speed"])
    arguments = parser.parse_args()
    document = read(arguments.corpus)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        if arguments.only != "speed":
            accuracy(document.sentences, document.gold["upos"], Path(folder), arguments.sweeps)
        if arguments.only != "accuracy":
            speed(document.sentences, document.gold["upos"], Path(folder))


if __name__ == "__main__":
    main()
