"""The default's classes, split by `export --tags`, beside as many from Brown and exchange."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import fit_command, measure
from scipy.special import xlogy

from ppl_pos.analysis.metrics import score
from ppl_pos.catalogue import DEFAULT_MODEL
from ppl_pos.corpus.reading import read


def log_likelihood(sentences: list[list[str]], class_of: dict[str, int]) -> float:
    """Return the class bigram model's maximum log likelihood, in nats a token."""
    words = [word for sentence in sentences for word in ("", *sentence)]
    classes = np.array([class_of[word] if word else 0 for word in words])
    pairs = classes * (classes.max() + 1) + np.roll(classes, -1)
    counts = (np.unique(items, return_counts=True)[1] for items in (pairs, classes, words))
    return np.dot([1, -2, 1], [xlogy(n, n).sum() for n in counts]) / sum(map(len, sentences))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--tokens", type=int, default=140_000)
    parser.add_argument("--tags", type=int, default=1000)
    arguments = parser.parse_args()
    document, tags = read(arguments.corpus), arguments.tags
    sentences = list(document.sentences)
    sentences = sentences[: np.cumsum(list(map(len, sentences))).searchsorted(arguments.tokens)]
    words = [word for sentence in sentences for word in sentence]
    gold = document.gold["xpos"][: len(words)]
    export = [sys.executable, "-m", "ppl_pos", "export", "run", "--out", "classes"]
    print("| Classes from | Classes | CPU seconds | Log likelihood | Many-to-one |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "text").write_text("".join(" ".join(line) + "\n" for line in sentences), "utf-8")
        commands = {
            "the default": fit_command("text", tags, DEFAULT_MODEL),
            "then `export --tags`": [*export, "--tags", str(tags)],
            "`brown`": fit_command("text", tags, "brown"),
            "`exchange`": fit_command("text", tags, "exchange"),
        }
        for label, command in commands.items():
            seconds = measure(command, folder).seconds
            if "fit" in command:
                measure(export, folder)
            rows = map(str.split, (folder / "classes").read_text("utf-8").splitlines())
            class_of = {word: int(number) for word, number in rows}
            accuracy = score([class_of[word] for word in words], gold).many_to_one
            cells = (
                f"{seconds:.0f} | {log_likelihood(sentences, class_of):.3f} | {100 * accuracy:.1f}"
            )
            print(f"| {label} | {len(set(class_of.values())):,} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
