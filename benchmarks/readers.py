"""Each reader's time on a corpus that is rewritten in its layout, and on ten times as much."""

import argparse
import csv
import gc
import io
import json
import time
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from xml.sax.saxutils import escape, quoteattr

import ppl_pos

COPIES = 10
Sentence = list[tuple[str, str]]
Writer = Callable[[Sequence[Sentence]], str]


def each(token: str, between: str, sentence: str, spell: Callable[[str], str] = str) -> Writer:
    """Make a writer from patterns for a token (id, word, tag) and for a numbered sentence."""

    def tokens(pairs: Sentence) -> str:
        return between.join(
            token.format(id=i, word=spell(word), tag=tag, quoted=quoteattr(tag))
            for i, (word, tag) in enumerate(pairs, start=1)
        )

    return lambda text: "".join(sentence.format(tokens(s), n=n) for n, s in enumerate(text, 1))


def records(text: Sequence[Sentence]) -> list[dict[str, list[str]]]:
    return [{"tokens": [w for w, _ in s], "upos": [tag for _, tag in s]} for s in text]


def table(text: Sequence[Sentence]) -> str:
    file = io.StringIO()
    rows = enumerate(" ".join(word for word, _ in sentence) for sentence in text)
    csv.writer(file).writerows([("id", "text"), *rows])
    return file.getvalue()


def headed(head: str, writer: Writer, foot: str = "") -> Writer:
    return lambda text: head + writer(text) + foot


def leaf(word: str) -> str:
    return word.replace("(", "-LRB-").replace(")", "-RRB-")


CUE = "{n}\n00:00:01,000 --> 00:00:02,000\n{}\n\n"
LAYOUTS: dict[str, Writer] = {
    "text": each("{word}", " ", "{}\n"),
    "conllu": each("{id}\t{word}\t_\t{tag}\t_\t_\t_\t_\t_\t_", "\n", "{}\n\n"),
    "conllx": each("{id}\t{word}\t_\t{tag}\t_\t_", "\n", "{}\n\n"),
    "conllu-plus": headed(
        "# global.columns = ID FORM UPOS\n", each("{id}\t{word}\t{tag}", "\n", "{}\n\n")
    ),
    "columns, with tabs": each("{word}\t{tag}", "\n", "{}\n\n"),
    "columns, with spaces": each("{word} {tag}", "\n", "{}\n\n"),
    "vertical": each("{word}\t{tag}", "\n", "<s>\n{}\n</s>\n", escape),
    "slash": each("{word}/{tag}", " ", "{}\n"),
    "slash, a token a line": each("{word}_{tag}", "\n", "{}\n"),
    "trees": each("({tag} {word})", "\n  ", "( (S {}))\n", leaf),
    "jsonl": lambda text: "".join(f"{json.dumps(record)}\n" for record in records(text)),
    "json": lambda text: json.dumps(records(text), indent=1),
    "xml, tokens": headed(
        "<text>\n", each("<w pos={quoted}>{word}</w>", " ", "<s>{}</s>\n", escape), "</text>"
    ),
    "xml, sentences": each("{word}", " ", '<seg id="{n}">{}</seg>\n', escape),
    "html": headed("<html>\n", each("{word}", " ", "<p>{}\n", escape)),
    "toolbox": each("{word}", " ", "\\ref {n}\n\\tx {}\n\\ft A gloss.\n\n"),
    "numbered": each("{word}", " ", "{n}\t{}\n"),
    "table": table,
    "subtitles": each("{word}", " ", CUE, escape),
}


def seconds(layout: str, text: Sequence[Sentence]) -> float:
    """Time a read with detection. Subtitles lose text in brackets, so the count has slack."""
    file = io.BytesIO(LAYOUTS[layout](text).encode())
    gc.collect()
    began = time.process_time()
    read = ppl_pos.read(file)
    taken = time.process_time() - began
    found, written = (sum(map(len, sentences)) for sentences in (read.sentences, text))
    if abs(found - written) > written / 100:
        raise SystemExit(f"{layout}: {found:,} tokens were read of {written:,}")
    return taken


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", help="a text with gold tags")
    parser.add_argument("--sentences", type=int, help="the usual size, if not the whole corpus")
    arguments = parser.parse_args()
    gc.set_threshold(100_000)  # as on the command line
    corpus = ppl_pos.read(arguments.corpus)
    tagged = [
        [(word.replace(" ", "_"), tag) for word, tag in zip(words, tags, strict=True)]
        for words, tags in zip(corpus.sentences, next(iter(corpus.gold.values())), strict=True)
    ]
    usual = list(islice(cycle(tagged), arguments.sentences or len(tagged)))
    tokens = sum(map(len, usual))
    print(f"| Layout | CPU seconds, {tokens:,} tokens | {COPIES * tokens:,} tokens | Ratio |")
    print("|---|---|---|---|")
    for layout in LAYOUTS:
        small, large = seconds(layout, usual), seconds(layout, usual * COPIES)
        print(f"| {layout} | {small:.2f} | {large:.2f} | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main()
