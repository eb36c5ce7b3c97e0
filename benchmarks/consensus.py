"""How the consensus of 2, 4 and 8 chains tags, beside the chain that a run of them reports."""

import argparse
from pathlib import Path

import numpy as np

import ppl_pos
from ppl_pos.analysis.metrics import score_labelled
from ppl_pos.analysis.relabelling import Chains
from ppl_pos.runs.uncertainty import ClassDraws

CHAINS = 8
SIZES = (2, 4, 8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--keep", type=Path, help="a folder in which the runs are kept")
    arguments, rows = parser.parse_args(), []
    print("| Corpus | " + " | ".join(f"{n}: best | consensus" for n in SIZES) + " |")
    print("|---" * (1 + 2 * len(SIZES)) + "|")
    for path in arguments.corpora:
        text, name = ppl_pos.read(path), path.name.partition(".")[0]
        gold = np.concatenate(text.gold.get("upos") or text.gold["xpos"]).tolist()
        out = arguments.keep and arguments.keep / name
        if out and out.exists():
            run = ppl_pos.load(out)
        else:
            run = ppl_pos.fit(path, len(set(gold) - {"_"}), chains=CHAINS, out=out, progress=False)
        log_joints, row = run.posterior["sample_stats"]["lp"].mean("draw").to_numpy(), []
        assert run._chains.draws is not None
        for size in SIZES:  # the mean over all disjoint groups of so many chains
            scores = []
            for group in np.arange(CHAINS).reshape(-1, size):
                best = int(log_joints[group].argmax())
                chains = Chains(run.chain_classes[group], best, None, run._chains.draws[group])
                draws = ClassDraws(chains, run.corpus, len(run.class_names))
                each = chains.classes[best], draws.by_token(draws.clusterings.consensus)
                scores.append([np.take(score_labelled(tags, gold), [0, 2]) for tags in each])
            row += [*100 * np.mean(scores, axis=0)]
        rows.append(row)
        print(f"| {name} | {cells(row)} |", flush=True)
    print(f"| mean | {cells(np.mean(rows, axis=0))} |")


def cells(scores: list) -> str:
    return " | ".join(f"{accuracy:.1f} / {v_measure:.1f}" for accuracy, v_measure in scores)


if __name__ == "__main__":
    main()
