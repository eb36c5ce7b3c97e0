"""CPU time and peak memory of whole `ppl-pos fit` processes, beside mkcls on the same text."""

import argparse
import inspect
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

TAGS = 45
FITS = {
    "pyp-1hmm-lm, 200 sweeps": ("pyp-1hmm-lm", 200),
    "a user's copy of it": ("my_copy.py:pyp_hmm", 200),
    "dirichlet-hmm, 100 sweeps": ("dirichlet-hmm", 100),
    "pyp-hmm, 100 sweeps": ("pyp-hmm", 100),
}


def measure(command: list[str], folder: Path) -> tuple[float, float]:
    """CPU seconds, user and system, and peak megabytes."""
    with (folder / "log").open("w+") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(command)} failed:\n{(folder / 'log').read_text()}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def fit_command(text: str, model: str, sweeps: int) -> list[str]:
    options = f"--tags {TAGS} --model {model} --sweeps {sweeps} --chains 1 --case keep"
    return [
        sys.executable,
        "-m",
        "ppl_pos",
        "fit",
        text,
        *options.split(),
        "--out=run",
        "--overwrite",
    ]


def prepare(corpus: Path, folder: Path) -> None:
    """Runs in a process of its own: a child's peak memory starts from its parent's."""
    from ppl_pos.corpus.reading import read
    from ppl_pos.models import pyp_hmm

    lines = (" ".join(words) + "\n" for words in read(corpus).sentences)
    (folder / "text.txt").write_text("".join(lines), "utf-8")
    shutil.copy(inspect.getfile(pyp_hmm), folder / "my_copy.py")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if not shutil.which("mkcls"):
        sys.exit("mkcls is not on PATH, and every figure here is a ratio to it")

    commands = {"mkcls": ["mkcls", f"-c{TAGS}", "-n2", "-ptext.txt", "-Vclasses", "opt"]}
    commands |= {name: fit_command("text.txt", *fit) for name, fit in FITS.items()}
    results: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ProcessPoolExecutor(1) as pool:
            pool.submit(prepare, arguments.corpus, folder).result()
        for model, _ in FITS.values():  # warms the compile cache
            measure(fit_command("demo", model, 10), folder)
        for _ in range(arguments.rounds):
            for name, command in commands.items():
                results[name].append(measure(command, folder))
                print(name, results[name][-1], file=sys.stderr)

    print(
        "| Program | CPU seconds | Ratio to mkcls in the same round | Peak MB |\n|---|---|---|---|"
    )
    for name, rounds in results.items():
        seconds, megabytes = zip(*rounds, strict=True)
        ratios = [
            ours / theirs for ours, (theirs, _) in zip(seconds, results["mkcls"], strict=True)
        ]
        spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"
        print(f"| {name} | {statistics.median(seconds):.1f} | {spread} | {max(megabytes):,.0f} |")


if __name__ == "__main__":
    main()
