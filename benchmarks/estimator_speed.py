"""Baum-Welch beside hmmlearn, and the two clusterings with many classes, on one thread."""

import argparse
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from processes import fit_command, measure, write_plain_text

TAGS, MANY_TAGS, ITERATIONS = 45, 1000, 3


def iteration_seconds(text: Path) -> tuple[float, float]:
    """CPU seconds for one iteration of Baum-Welch: ours, and hmmlearn's."""
    import numpy as np
    from hmmlearn.hmm import CategoricalHMM
    from threadpoolctl import threadpool_limits

    from ppl_pos import Corpus
    from ppl_pos.corpus.reading import read
    from ppl_pos.estimators.baum_welch import baum_welch
    from ppl_pos.estimators.problem import Problem
    from ppl_pos.runtime.checkpointer import Checkpointer

    threadpool_limits(1)
    corpus, times = Corpus.from_sentences(read(text).sentences), []
    rng, stamp = np.random.default_rng(0), lambda *_: times.append(time.process_time())
    baum_welch(Problem(corpus, TAGS, rng, ITERATIONS + 1, checkpointer=Checkpointer(report=stamp)))
    peer = CategoricalHMM(TAGS, n_iter=ITERATIONS, tol=-np.inf, implementation="scaling")
    began = time.process_time()
    peer.fit(corpus.words[:, None], corpus.lengths)
    return (times[-1] - times[0]) / ITERATIONS, (time.process_time() - began) / ITERATIONS


def compare(folder: Path) -> None:
    print(
        "| Model | CPU seconds | Peak MB | Peer | Its CPU seconds | Peer / ours |\n"
        + "|---" * 6
        + "|"
    )
    for model in ("baum-welch", "brown", "exchange"):  # warms the compile cache
        measure(fit_command("demo", TAGS, model, "--sweeps 1"), folder)
    whole = measure(fit_command("text.txt", TAGS, "baum-welch", f"--sweeps {ITERATIONS}"), folder)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, theirs = pool.submit(iteration_seconds, folder / "text.txt").result()
    print(
        f"| baum-welch, one iteration | {seconds:.2f} | {whole.megabytes:,.0f} | hmmlearn | "
        f"{theirs:.1f} | {theirs / seconds:.1f} |"
    )
    for model in ("brown", "exchange"):
        ours = measure(fit_command("text.txt", MANY_TAGS, model), folder)
        print(
            f"| {model}, {MANY_TAGS:,} classes | {ours.seconds:.0f} | {ours.megabytes:,.0f} | | | |"
        )
        sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus
    with tempfile.TemporaryDirectory() as folder:
        write_plain_text(corpus, Path(folder, "text.txt"))
        compare(Path(folder))


if __name__ == "__main__":
    main()
