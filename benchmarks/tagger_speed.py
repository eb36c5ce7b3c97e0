"""The speed of exported taggers, beside NLTK's perceptron tagger in the same process.

Each is trained on nine sentences in ten, and tags the tenth, which it has never seen.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from annotation import Gold, answering, fitted
from nltk.tag import PerceptronTagger

import ppl_pos
from ppl_pos.corpus.reading import read

ROUNDS, ANSWERS, MOST_TRAINING, MOST_SINGLE = 9, 400, 10_000, 500


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def one_by_one(tagger: Any, sentences: list[list[str]]) -> None:
    for words in sentences:
        tagger.tag(words)


def in_python(code: str) -> float:
    return seconds(partial(subprocess.run, [sys.executable, "-c", code], check=True))


def ratio(ours: list[float], theirs: list[float]) -> str:
    ratios = np.divide(ours, theirs)
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


def measure(path: Path, out: Path) -> None:
    document = read(path)
    column, is_new = next(iter(document.gold)), np.arange(document.num_sentences) % 10 == 0
    training, new = Gold(document, column, ~is_new), Gold(document, column, is_new).sentences
    folder = fitted(out / path.name.partition(".")[0], training, 0)
    files = {kind: folder.with_suffix(f".{kind}") for kind in ("learned", "classes")}
    if not files["learned"].exists():
        next(answering(folder, training, ANSWERS // 4, [ANSWERS])).learn()
    for kind, file in files.items():
        ppl_pos.load(folder, learned=kind == "learned").export(file, format="tagger")
    peer, tags = PerceptronTagger(load=False), iter(training.tags.tolist())
    peer.train([[(w, next(tags)) for w in words] for words in training.sentences[:MOST_TRAINING]])

    single, tokens = new[:MOST_SINGLE], sum(map(len, new))
    for kind, file in files.items():
        times = []
        for _ in range(ROUNDS):
            tagger = ppl_pos.load_tagger(file)
            tagger.tag(["warm-up"])
            works: list[Callable] = [partial(one_by_one, each, single) for each in (tagger, peer)]
            works += [partial(each.tag_sents, new) for each in (tagger, peer)]
            loading = f"import ppl_pos; ppl_pos.load_tagger({str(file)!r}).tag({new[0]} + ['zq'])"
            times.append([*map(seconds, works), in_python(loading), in_python("import numpy")])
        one, one_peer, batch, batch_peer, load, numpy = map(list, zip(*times, strict=True))
        unseen = np.mean(tagger._casing.look_up(new, tagger._ids).ids >= len(tagger._ids))
        print(
            f"{folder.name}, {kind}: {file.stat().st_size / 1e6:.1f} MB, {unseen:.0%} unseen\n"
            f"  a sentence: {1e3 * statistics.median(one) / len(single):.2f} ms, "
            f"{ratio(one, one_peer)} of NLTK's time\n"
            f"  a batch: {tokens / statistics.median(batch):,.0f} tokens a second, "
            f"{ratio(batch_peer, batch)} times NLTK's speed\n"
            f"  loading: {statistics.median(load):.2f} s, {ratio(load, numpy)} of NumPy's import",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/tagger-speed"))
    arguments = parser.parse_args()
    for path in arguments.corpora:
        measure(path, arguments.out)


if __name__ == "__main__":
    main()
