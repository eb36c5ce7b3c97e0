"""The peak memory of `ppl-pos tag` on texts of growing length, and how soon it answers a line."""

import argparse
import json
import math
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from processes import measure

EMPTY = "\t_" * 8
# How a sentence is written, and the shell command in which {tag} reads it from the file `text`.
LAYOUTS: dict[str, tuple[Callable[[list[str]], str], str]] = {
    "text": (" ".join, "{tag} text"),
    "text in a pipe": (" ".join, "cat text | {tag} -"),
    "prose": (" ".join, "{tag} text --format prose"),
    "CoNLL-U": (
        lambda words: "".join(f"{n}\t{word}{EMPTY}\n" for n, word in enumerate(words, 1)),
        "{tag} text",
    ),
    "JSON Lines": (lambda words: json.dumps({"tokens": words}), "{tag} text --output jsonl"),
}


def write_source(corpus: Path, tokens: int, destination: Path) -> None:
    """Write a text of at least that many tokens, in which new words keep coming."""
    from large_text import write_large_text

    import ppl_pos

    size = sum(map(len, ppl_pos.read(corpus).sentences))
    write_large_text(corpus, math.ceil(tokens / size), destination)


def first_sentences(source: Path, tokens: int) -> Iterator[list[str]]:
    with source.open(encoding="utf-8") as file:
        for words in map(str.split, file):
            yield words
            if (tokens := tokens - len(words)) <= 0:
                break


def count_tagged(output: Path) -> int:
    with output.open(encoding="utf-8") as file:
        return sum(
            line.count('"tag": ') if line[0] == "{" else line[0].isdecimal() for line in file
        )


def seconds_to_answer(tag: list[str], sentences: Iterator[list[str]]) -> float:
    """Return the median time from sending a line to having its sentence."""
    seconds, pipe = [], subprocess.PIPE
    with subprocess.Popen([*tag, "-"], stdin=pipe, stdout=pipe, encoding="utf-8") as process:
        assert process.stdin and process.stdout
        for words in sentences:
            began = time.perf_counter()
            print(*words, file=process.stdin, flush=True)
            while process.stdout.readline().strip():
                pass
            seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tagger", type=Path, help="a run, or a tagger's file")
    parser.add_argument("corpus", type=Path, help="a text with UPOS tags, to make the texts from")
    parser.add_argument("--tokens", type=int, nargs="+", default=[10**6, 10**7])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    arguments = parser.parse_args()
    tag = [sys.executable, "-m", "ppl_pos", "tag", str(arguments.tagger.resolve())]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = folder / "source"
        with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts from its parent's
            pool.submit(write_source, arguments.corpus, max(arguments.tokens), source).result()
        answer = seconds_to_answer(tag, first_sentences(source, 4000))  # which compiles, too
        print(f"A line is answered in {1000 * answer:.1f} ms.\n")
        print("| Input | Tokens | Peak MB | Tokens a second |\n" + "|---" * 4 + "|")
        for layout in arguments.layouts:
            write, command = LAYOUTS[layout]
            for tokens in arguments.tokens:
                with (folder / "text").open("w", encoding="utf-8") as file:
                    file.writelines(
                        f"{write(words)}\n" for words in first_sentences(source, tokens)
                    )
                usage = measure(
                    ["sh", "-c", f"{command.format(tag=shlex.join(tag))} > out"], folder
                )
                tagged = count_tagged(folder / "out")
                figures = (f"{n:,.0f}" for n in (tagged, usage.megabytes, tagged / usage.wall))
                print(f"| {layout} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
