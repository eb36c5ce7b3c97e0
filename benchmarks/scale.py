"""How the default model's time and memory grow with the text and with the number of classes."""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from processes import fit_command, measure, write_plain_text

MODEL, TAGS, MANY_TAGS = "pyp-1hmm-ending", 45, 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--copies", type=int, default=87, help="the size of the large text")
    parser.add_argument(
        "--patience", type=float, default=1.25, help="mkcls is stopped at this multiple of our time"
    )
    arguments = parser.parse_args()
    if not shutil.which("mkcls"):
        sys.exit("mkcls is not on PATH, and the times here are ratios to it")
    print("| Tokens | Word types | Classes | CPU seconds | Ratio to mkcls | Peak MB | Estimate |")
    print("|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder, maker = Path(name), Path(__file__).with_name("large_text.py")
        write_plain_text(arguments.corpus, folder / "text.txt")
        large = [arguments.corpus, str(arguments.copies), folder / "large.txt"]
        subprocess.run([sys.executable, maker, *large], check=True)
        measure(fit_command("demo", 20, MODEL, "--sweeps 10"), folder)  # warms the compile cache
        sizes = []
        for text, tags in (("text.txt", TAGS), ("large.txt", TAGS), ("text.txt", MANY_TAGS)):
            ours = measure(fit_command(text, tags, MODEL, "--case auto"), folder)
            peer = f"mkcls -c{tags} -n2 -p{text} -Vclasses opt".split()
            theirs = measure(peer, folder, max(arguments.patience * ours.seconds, 120))
            tokens, types = re.findall(r"([\d,]+) (?:tokens|word types)", ours.output)[:2]
            estimate = re.findall(r"about ([\d.]+ GB)", ours.output)[0]
            print(
                f"| {tokens} | {types} | {tags:,} | {ours.seconds:.0f} "
                f"| {'below ' * theirs.is_cut_off}{ours.seconds / theirs.seconds:.2f} "
                f"| {ours.megabytes:,.0f} | {estimate} |",
                flush=True,
            )
            sizes.append((int(tokens.replace(",", "")), 2**20 * ours.megabytes))
    (few, less), (many, more), _ = sizes
    print(f"\nEach further token takes {(more - less) / (many - few):.0f} bytes.")


if __name__ == "__main__":
    main()
