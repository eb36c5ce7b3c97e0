"""Whether `tag` is right more often where its confidence is high.

The default model is fitted to nine tenths of a corpus, each class is named after its commonest
UPOS tag there, and the last tenth is tagged.
"""

import argparse
import re
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import ppl_pos
from ppl_pos.corpus.reading import read

EDGES = (0.7, 0.95)


def row(corpus: Path) -> str:
    document = read(corpus)
    gold, cut = np.array(document.gold["upos"]), len(document.sentences) * 9 // 10
    with tempfile.TemporaryDirectory() as folder:
        run = ppl_pos.fit(document.sentences[:cut], len(set(gold)), out=folder, progress=False)
        seen, unseen = np.split(gold, [len(run.classes)])
        names = {k: Counter(seen[run.classes == k]).most_common(1)[0][0] for k in set(run.classes)}
        lines = ["class\tname", *(f"{tag}\t{name}" for tag, name in names.items())]
        Path(folder, "classes.tsv").write_text("\n".join(lines))
        tagged = ppl_pos.load(folder).tag_conllu(document.sentences[cut:])
    upos, sure = zip(*re.findall(r"\t_\t(\w+)\t.*Confidence=(.*)", tagged), strict=True)
    right, band = np.array(upos) == unseen, np.digitize(np.array(sure, float), EDGES)
    cells = (f"{right[band == b].mean():.0%} of {np.mean(band == b):.0%}" for b in range(3))
    return f"| {corpus.name.split('.')[0]} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpora", type=Path, nargs="+")
    corpora = parser.parse_args().corpora
    print("| Confidence | Below 0.7 | 0.7 to 0.95 | Higher |\n|---|---|---|---|")
    print(*map(row, corpora), sep="\n")


if __name__ == "__main__":
    main()
