"""Time, memory and accuracy of whole `ppl-pos fit` processes, beside the peers that are on PATH."""

import argparse
import compileall
import math
import multiprocessing
import os
import shutil
import statistics
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

from processes import Usage, fit_command, measure, median_and_range, write_plain_text

import ppl_pos

TAGS = 45


class Peer(NamedTuple):
    command: str
    output: str  # a file with a line for each word, if it gives words classes
    word_column: int
    class_column: int


CLUSTERCAT = f"clustercat --in text.txt --out classes --classes {TAGS} --min-count 1 --threads"
PEERS = {
    "mkcls": Peer(f"mkcls -c{TAGS} -n2 -ptext.txt -Vclasses opt", "classes", 0, 1),
    "brown-cluster": Peer(f"wcluster --text text.txt --c {TAGS} --output_dir b", "b/paths", 1, 0),
    "ClusterCat": Peer(f"{CLUSTERCAT} 1", "classes", 0, 1),
    "ClusterCat, two threads": Peer(f"{CLUSTERCAT} 2", "classes", 0, 1),
    "the anchor program": Peer(
        f"hmm --train --unsup anchor --states {TAGS} --data text.txt --output peer", "", 0, 0
    ),
    "Clark (2003)": Peer(
        f"cluster_neyessenmorph -s 5 -m 5 -i 10 column.txt column.txt {TAGS}", "log", 0, 1
    ),
}
FITS = {
    "the default, one chain": ("pyp-1hmm-ending", "--case auto"),
    "the default, two chains": ("pyp-1hmm-ending", "--case auto --chains 2"),
    "the default, 100 sweeps": ("pyp-1hmm-ending", "--case auto --sweeps 100"),
    "anchor": ("anchor", ""),
    "brown": ("brown", ""),
    "exchange": ("exchange", ""),
    "dirichlet-hmm, 100 sweeps": ("dirichlet-hmm", "--sweeps 100"),
    "pyp-hmm, 100 sweeps": ("pyp-hmm", "--sweeps 100"),
}
RACE = "the default, one chain", "ClusterCat", "ClusterCat, two threads"
IN_EVERY_ROUND = *RACE, "mkcls", "exchange", "pyp-hmm, 100 sweeps"
AFTER_THE_DEFAULT = {
    "tag, one sentence": ["-m", "ppl_pos", "tag", "run", "new.txt"],
    "importing NumPyro": ["-c", "import numpyro"],
}


def quality(corpus: Path, folder: Path, peer: Peer | None) -> tuple[float, float]:
    """Score the peer's output, or our run if there is no peer.

    Many-to-one in percent, against the UPOS column; and if each word has one class, the log
    likelihood of a token under the bigram HMM of those classes.
    """
    import numpy as np
    from scipy.special import xlogy

    from ppl_pos.analysis import score
    from ppl_pos.corpus.reading import read
    from ppl_pos.corpus.type_tags import has_one_tag_per_word
    from ppl_pos.hmm.tables import count_events

    document = read(corpus)
    if peer is None:
        classes = ppl_pos.load(folder / "run").classes
    elif not peer.output:
        return math.nan, math.nan
    else:
        rows = map(str.split, (folder / peer.output).read_text("utf-8").splitlines())
        class_of = {row[peer.word_column]: row[peer.class_column] for row in rows if len(row) > 1}
        names = [class_of.get(word, "") for words in document.sentences for word in words]
        classes = np.unique(names, return_inverse=True)[1].astype(np.int32)
    text = ppl_pos.Corpus.from_sentences(document.sentences)
    counts = count_events(text, classes, classes.max() + 1)
    shares = counts.normalized()
    total = xlogy(counts.transitions, shares.transitions).sum()
    total += xlogy(counts.emissions.data, shares.emissions.data).sum()
    likelihood = total / len(classes) if has_one_tag_per_word(text, classes) else math.nan
    return 100 * score(classes, document.gold["upos"]).many_to_one, likelihood


def run_rounds(
    arguments: argparse.Namespace, folder: Path
) -> dict[str, list[tuple[Usage, float, float]]]:
    """Run the programs in rounds, each with its own seed. Most run only in the first."""
    peers = {name: peer for name, peer in PEERS.items() if shutil.which(peer.command.split()[0])}
    fits, after = FITS, AFTER_THE_DEFAULT
    if program := arguments.only_against:
        fits, after = {RACE[0]: FITS[RACE[0]]}, {}
        peers = {name: PEERS[name] for name in RACE[1:]}
    compileall.compile_dir(Path(ppl_pos.__file__).parent, quiet=2)  # as pip does on installing
    for model in {model for model, _ in fits.values()}:  # warms the compile cache
        measure(fit_command("demo", TAGS, model, "--sweeps 10"), folder)
    (folder / "new.txt").write_text("The zorgs said that it was over .\n")
    measure([sys.executable, *AFTER_THE_DEFAULT["tag, one sentence"]], folder)
    results = defaultdict(list)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as scorer:

        def run(name: str, command: list[str], peer: Peer | None) -> None:
            usage = measure(command, folder)
            figures = scorer.submit(quality, arguments.corpus, folder, peer).result()
            results[name].append((usage, *figures))
            for other, flags in after.items() if name == RACE[0] else ():
                results[other].append(
                    (measure([sys.executable, *flags], folder), math.nan, math.nan)
                )

        for seed in range(arguments.rounds):
            for name, peer in peers.items():
                if seed == 0 or name in IN_EVERY_ROUND:
                    first, *rest = peer.command.split()
                    run(name, [str(program or first), *rest], peer)
            for name, (model, options) in fits.items():
                if seed == 0 or name in IN_EVERY_ROUND:
                    command = fit_command("text.txt", TAGS, model, f"{options} --seed {seed}")
                    run(name, command, None)
    return results


def print_table(results: dict[str, list[tuple[Usage, float, float]]]) -> None:
    print("| Program | CPU seconds | Ratio to mkcls | Peak MB | Many-to-one | Likelihood |")
    print("|---" * 6 + "|")
    for name, rounds in results.items():
        usages, accuracies, likelihoods = zip(*rounds, strict=True)
        beside = zip(usages, results.get("mkcls", ()), strict=False)
        ratios = [ours.seconds / theirs.seconds for ours, (theirs, *_) in beside]
        cells = (
            median_and_range([usage.seconds for usage in usages], 1),
            median_and_range(ratios) if ratios else "",
            f"{max(usage.megabytes for usage in usages):,.0f}",
            "" if math.isnan(accuracies[0]) else median_and_range(list(accuracies), 1),
            "" if math.isnan(likelihoods[0]) else f"{statistics.median(likelihoods):.3f}",
        )
        print(f"| {name} | {' | '.join(cells)} |")


def print_race(results: dict[str, list[tuple[Usage, float, float]]]) -> None:
    ours, one, two = ([usage for usage, *_ in results[name]] for name in RACE)
    by_cpu = [a.seconds / b.seconds for a, b in zip(ours, one, strict=True)]
    by_clock = [a.wall / b.wall for a, b in zip(ours, two, strict=True)]
    print("\n| The default, one chain | Ratio to ClusterCat |\n|---|---|")
    print(f"| CPU time, against one thread | {median_and_range(by_cpu)} |")
    print(f"| by the clock on two cores, against two threads | {median_and_range(by_clock)} |")
    print(
        f"\nIts log joint was still climbing in {sum('climbing' in a.output for a in ours)} rounds."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--only-against",
        metavar="CLUSTERCAT",
        type=lambda name: Path(shutil.which(name) or parser.error(f"no program {name}")).resolve(),
        help="time only one chain of the default, against this program",
    )
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    if not (arguments.only_against or shutil.which("mkcls")):
        sys.exit("mkcls is not on PATH, and every figure here is a ratio to it")
    with tempfile.TemporaryDirectory() as name:
        text = Path(name, "text.txt")
        write_plain_text(arguments.corpus, text)
        one_word_a_line = text.read_bytes().replace(b"\n", b"\n\n").replace(b" ", b"\n")
        text.with_name("column.txt").write_bytes(one_word_a_line)
        print_table(results := run_rounds(arguments, text.parent))
        if RACE[1] in results:
            print_race(results)


if __name__ == "__main__":
    main()
