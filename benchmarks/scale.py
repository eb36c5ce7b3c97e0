"""How the default model's time and memory grow with the text, and with the number of tags."""

import argparse
import re
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from processes import fit_command, measure, write_plain_text

COPIES = 10
RUNS = [("text.txt", 45), ("larger.txt", 45), ("text.txt", 200)]


def enlarge(text: Path, destination: Path) -> None:
    """In each further copy, every word that occurs once becomes a new one, by an added letter."""
    sentences = [line.split() for line in text.read_text("utf-8").splitlines()]
    counts = Counter(word for words in sentences for word in words)
    with destination.open("w", encoding="utf-8") as file:
        for letter in ["", *"aeioulnrs"[: COPIES - 1]]:
            new = {word: word[0] + letter + word[1:] for word in counts if counts[word] == 1}
            file.writelines(" ".join(map(new.get, words, words)) + "\n" for words in sentences)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    corpus = parser.parse_args().corpus
    print("| Tokens | Word types | Tags | CPU seconds | Peak MB | Estimated GB |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder, first = Path(name), None
        write_plain_text(corpus, folder / "text.txt")
        with ProcessPoolExecutor(1) as pool:
            pool.submit(enlarge, folder / "text.txt", folder / "larger.txt").result()
        measure(fit_command("demo", 20, "pyp-1hmm-ending", "--sweeps 10"), folder)
        for text, tags in RUNS:
            usage = measure(fit_command(text, tags, "pyp-1hmm-ending", "--case auto"), folder)
            first = first or usage
            tokens, types = re.findall(r"([\d,]+) (?:tokens|word types)", usage.output)[:2]
            estimate = re.findall(r"about ([\d.]+) GB", usage.output)[0]
            print(
                f"| {tokens} | {types} | {tags} "
                f"| {usage.seconds:.0f} ({usage.seconds / first.seconds:.1f}x) "
                f"| {usage.megabytes:,.0f} ({usage.megabytes / first.megabytes:.1f}x) "
                f"| {estimate} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
