"""The loop of `annotate`, with gold tags answering: accuracy, calibration, the interval, speed."""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import snowballstemmer
from guess_weights import weights_without
from matplotlib.figure import Figure
from numpy.typing import NDArray

import ppl_pos
from ppl_pos.annotation import Annotator
from ppl_pos.annotation.labels import Label
from ppl_pos.annotation.learning import next_gain
from ppl_pos.corpus.covariates import from_conllu
from ppl_pos.corpus.document import Document
from ppl_pos.corpus.reading import read
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.runs.guess import network
from ppl_pos.runs.learned.features import WordClusterings

MARKS = (100, 400, 1000)  # answers
CURVE = (50, 100, 150, 200, 300, 400, 500, 600, 800, 1000)
GUESS_MARKS = (0, 25, 100, 400)
LEXICON_MARKS, LEMMAS, LEXICONS = (0, 100), 500, 3
REVIEWED_TOKENS, PLANTED = 10_000, 100
ASKED, SLIPS = 400, 10
TREND_MARKS = (50, 100, 200, 400, 800)
BATCH, HELD_OUT = 50, 10  # every tenth sentence


class Gold:
    """A text whose tags are used only to answer and to score."""

    def __init__(self, document: Document, column: str, kept: NDArray[np.bool_]) -> None:
        """Take the sentences for which `kept` [sentences] is true."""
        lengths = list(map(len, document.sentences))
        self.sentences = [
            words for words, keep in zip(document.sentences, kept, strict=True) if keep
        ]
        self.tags = np.array(document.gold[column])[np.repeat(kept, lengths)]
        self.starts = np.cumsum([0, *map(len, self.sentences)])

    def answer(self, sentence: int, token: int) -> str:
        return str(self.tags[self.starts[sentence - 1] + token - 1])

    def right(self, folder: Path) -> tuple[NDArray[np.bool_], NDArray]:
        """Return whether the saved tagger gets each token right, and its confidence."""
        tagger = ppl_pos.load(folder)._annotations.tagger
        assert tagger
        tagged = tagger.tag(read(self.sentences), warn=False)
        return np.array(tagger.names(tagged)) == self.tags, tagged.confidence


def calibration_error(right: NDArray, confidence: NDArray) -> float:
    """Return the expected calibration error, over ten bins of equal width."""
    bins = np.minimum((10 * confidence).astype(int), 9)
    return float(np.abs(np.bincount(bins, confidence - right)).sum() / len(right))


def answering(
    folder: Path,
    gold: Gold,
    batch: int,
    marks: Sequence[int] = MARKS,
    classes: bool = True,
    weights: Path | None = None,
    lexicon: dict[str, set[str]] | None = None,
) -> Iterator[Annotator]:
    """Answer questions with gold tags, and yield at each number of answers in `marks`.

    `weights` is the file of the guess's weights, or None for no guess.
    """
    for name in ("labels.tsv", "headwords.tsv"):
        (folder / name).unlink(missing_ok=True)
    tags = sorted(set(gold.tags.tolist()))
    annotator = Annotator(folder, tags=tags, dictionary=lexicon, progress=False)
    if weights:
        network.WEIGHTS = weights
    else:
        vars(annotator._loop.tagset)["guessable"] = lambda used: []
    if not classes:
        one = np.zeros((1, len(annotator._loop._corpus.vocabulary)), np.int32)
        annotator._loop._clusterings = WordClusterings(one, one)
    for done, mark in pairwise([0, *marks]):
        for start in range(done, mark, batch):
            for question in annotator.ask(min(batch, mark - start)):
                annotator.answer(*question[:2], gold.answer(*question[:2]))
        yield annotator


def fitted(folder: Path, gold: Gold, seed: int, encoder: str | None = None) -> Path:
    """Fit the default model into the folder, unless that fit is there already."""
    options = {"seed": seed, "out": folder, "resume": folder.exists(), "progress": False}
    ppl_pos.fit(gold.sentences, len(set(gold.tags)), encoder=encoder, **options)  # type: ignore[arg-type]
    return folder


def on_whole_text(folder: Path, gold: Gold, batch: int) -> Iterator[dict]:
    for annotator in answering(folder, gold, batch):
        estimate, (right, confidence) = annotator.learn(), gold.right(folder)
        assert estimate
        yield {
            "accuracy": right.mean(),
            "estimate": estimate.accuracy,
            "width": estimate.high - estimate.low,
            "covered": float(estimate.low <= right.mean() <= estimate.high),
            "ECE": calibration_error(right, confidence),
        }


def with_guess(folder: Path, gold: Gold, batch: int, weights: Path) -> Iterator[dict]:
    without = [np.nan]
    for annotator in answering(folder, gold, batch, GUESS_MARKS[1:]):
        annotator.learn()
        without.append(gold.right(folder)[0].mean())
    answered = answering(folder, gold, batch, GUESS_MARKS, weights=weights)
    for annotator, plain in zip(answered, without, strict=True):
        annotator.guess()
        right, confidence = gold.right(folder)
        yield {
            "accuracy": right.mean(),
            "gain": right.mean() - plain,
            "ECE": calibration_error(right, confidence),
        }


def lemmas_of(document: Document, gold: Gold, stemmer: str | None) -> list[str]:
    """Return the treebank's lemmas, or stand-ins: the shortest word with the same stem and tag."""
    if not stemmer:
        lemmas = from_conllu("lemma", document.conllu, [""] * len(gold.sentences))
        return lemmas or sys.exit("the text has no lemmas: give --stemmer")
    words = [word for sentence in gold.sentences for word in sentence]
    words = [w if tag == "PROPN" else w.lower() for w, tag in zip(words, gold.tags, strict=True)]
    stems = snowballstemmer.stemmer(stemmer).stemWords(map(str.lower, words))
    keys = list(zip(stems, gold.tags, strict=True))
    longest_first = sorted(zip(words, keys, strict=True), key=lambda p: (len(p[0]), p[0]))[::-1]
    shortest = {key: word for word, key in longest_first}
    return [shortest[key] for key in keys]


def collected(gold: Gold, lemmas: list[str], seed: int) -> tuple[dict[str, set[str]], NDArray]:
    """Return the lexicon that random sentences give, and [tokens] which are not in those."""
    lexicon, is_unread = defaultdict[str, set[str]](set), np.ones(len(lemmas), bool)
    for sentence in np.random.default_rng(seed).permutation(len(gold.sentences)):
        for token, word in enumerate(gold.sentences[sentence], gold.starts[sentence]):
            is_unread[token] = False
            if shape_of(word) == "word" and (len(lexicon) < LEMMAS or lemmas[token] in lexicon):
                lexicon[lemmas[token]].add(str(gold.tags[token]))
        if len(lexicon) == LEMMAS:
            break
    return lexicon, is_unread


def with_lexicon(folder: Path, gold: Gold, batch: int, lemmas: list[str]) -> list[dict]:
    """Score words alone, as a lexicon has no punctuation and no numbers."""
    words = [word for sentence in gold.sentences for word in sentence]
    is_word, rows = np.array([shape_of(word) == "word" for word in words]), []

    def right(lexicon: dict[str, set[str]] | None, marks: Sequence[int]) -> Iterator[NDArray]:
        for annotator in answering(folder, gold, batch, marks, lexicon=lexicon):
            annotator._loop.learn()
            yield gold.right(folder)[0]

    without = next(right(None, LEXICON_MARKS[1:]))
    for seed in range(LEXICONS):
        lexicon, is_unread = collected(gold, lemmas, seed)
        # With no answers, the baseline gives each unlisted word the lexicon's commonest tag.
        counts = Counter(tag for tags in lexicon.values() for tag in sorted(tags))
        entries = (lexicon.get(word) or lexicon.get(word.lower()) or counts for word in words)
        looked_up = [max(sorted(tags), key=counts.__getitem__) for tags in entries]
        results = {"baseline": [looked_up == gold.tags, without]}
        with patch("ppl_pos.corpus.lexicons._links", return_value=[]):
            results["no stems"] = list(right(lexicon, LEXICON_MARKS))
        results["lexicon"] = list(right(lexicon, LEXICON_MARKS))
        rows.append({k: np.array(v)[:, is_unread & is_word].mean(1) for k, v in results.items()})
    return pd.concat(map(pd.DataFrame, rows)).groupby(level=0).mean().to_dict("records")


def learning_curve(folder: Path, gold: Gold, batch: int) -> Iterator[dict]:
    curves = defaultdict(list)
    for name, classes in (("with induced classes", True), ("without", False)):
        for annotator in answering(folder, gold, batch, CURVE, classes):
            annotator.learn()
            curves[name].append(gold.right(folder)[0].mean())
    yield from pd.DataFrame(curves).to_dict("records")


def draw(table: pd.DataFrame, path: Path) -> None:
    """Draw learning curves from rows of corpora and their mean, and columns of curves and marks."""
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, colour in zip(table.columns.unique(0), ("#17559b", "#b3591b"), strict=True):
        axes.plot(table[name].drop("mean").T, color=colour, alpha=0.25, linewidth=1)
        axes.plot(table[name].loc["mean"], "o-", color=colour, markersize=4, label=name)
    axes.set(xlabel="answers", ylabel="accuracy, in percent", xlim=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.3)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=100)


def on_new_text(folder: Path, gold: Gold, new: Gold, batch: int) -> Iterator[dict]:
    known = {word for words in gold.sentences for word in words}
    unseen = np.array([word not in known for words in new.sentences for word in words])
    for annotator in answering(folder, gold, batch):
        annotator.learn()
        right, confidence = new.right(folder)
        yield {
            "accuracy": right.mean(),
            "unseen words": right[unseen].mean(),
            "ECE": calibration_error(right, confidence),
        }


def by_program(folder: Path, gold: Gold, batch: int) -> Iterator[dict]:
    """Score models/partly_labelled.py on the same answers, which also name its classes."""
    for annotator in answering(folder, gold, batch):
        answers = {token: label.tag for token, label in annotator._loop.file.read().items()}
        labels = iter(answers.get(token, "_") for token in range(len(gold.tags)))
        covariate = [[next(labels) for _ in words] for words in gold.sentences]
        corpus = ppl_pos.Corpus.from_sentences(gold.sentences, covariates={"Label": covariate})
        names = [name for name in corpus.covariate("Label").vocabulary if name != "_"]
        annotator.learn()
        start = ppl_pos.load(folder).label(gold.sentences)
        tags = np.array([names.index(tag) for sentence in start for tag in sentence])
        run = ppl_pos.fit(
            corpus, len(names), model=str(Path(__file__).parents[1] / "models/partly_labelled.py"),
            kernel="token", init=lambda *_, tags=tags: tags, chains=1, sweeps=60, progress=False,
        )  # fmt: skip
        given = pd.crosstab(run.classes[list(answers)], np.array(list(answers.values())))
        named = given.idxmax(axis=1).reindex(range(len(names))).to_numpy()
        yield {
            "classifier": np.mean(np.array(names)[tags] == gold.tags),
            "program": np.mean(named[run.classes] == gold.tags),
        }


def timed(folder: Path, gold: Gold, batch: int) -> Iterator[dict]:
    """Time whole `annotate --ask` processes, and take back the questions that they add."""
    for _ in answering(folder, gold, batch):
        labels, seconds = (folder / "labels.tsv").read_bytes(), []
        for _ in range(3):
            command = [sys.executable, "-m", "ppl_pos", "annotate", str(folder), "--ask", "100"]
            began = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            seconds.append(time.perf_counter() - began)
            (folder / "labels.tsv").write_bytes(labels)
        yield {"median seconds": np.median(seconds), "most seconds": max(seconds)}


def on_trend(folder: Path, gold: Gold, batch: int) -> list[dict]:
    """Set what is said of the last and the next doubling of the answers against the truth."""
    marks, rows = (TREND_MARKS[0] // 2, *TREND_MARKS, 2 * TREND_MARKS[-1]), []
    for annotator in answering(folder, gold, batch, marks):
        estimate, trend = annotator.learn(), [np.nan, np.nan, *annotator._loop.trend().values()]
        assert estimate
        rows.append(
            [
                gold.right(folder)[0].mean(),
                estimate.accuracy,
                trend[-1] - trend[-2],
                next_gain(estimate),
            ]
        )
    accuracy, estimates, shown, predicted = np.array(rows).T
    gains = np.diff(accuracy)
    figures = {
        "last gain": gains[:-1],
        "by the trend": shown[1:-1],
        "by the estimates": np.diff(estimates)[:-1],
        "next gain": gains[1:],
        "by the advice": predicted[1:-1],
    }
    return pd.DataFrame(figures).to_dict("records")


def on_review(folder: Path, gold: Gold, seed: int) -> Iterator[dict]:
    """Answer every token, some wrongly, and find the share of those among the first doubts."""
    rng, row = np.random.default_rng(seed), {}
    for name, wrong in {"any tag": np.unique(gold.tags), "common tags": gold.tags}.items():
        tags, planted = gold.tags.copy(), rng.choice(len(gold.tags), PLANTED, replace=False)
        tags[planted] = [rng.choice(wrong[wrong != tag]) for tag in tags[planted]]
        (folder / "labels.tsv").unlink(missing_ok=True)
        loop = Annotator(folder, progress=False)._loop
        loop.append(
            {t: Label.new(loop.text, t).with_tag(tag) for t, tag in enumerate(tags.tolist())}
        )
        found = [doubt for doubt in loop.doubts()[:PLANTED] if doubt.token in planted]
        row[name] = len(found) / PLANTED
        row[f"{name}, mended"] = np.mean([d.likelier == gold.tags[d.offset] for d in found])
    yield row


def on_slips(folder: Path, gold: Gold, batch: int) -> Iterator[dict]:
    """Spoil a few answers to questions, and find how many of them a short review shows."""
    rng, tags = np.random.default_rng(0), np.unique(gold.tags)
    for annotator in answering(folder, gold, batch, (ASKED,)):
        loop, found = annotator._loop, []
        for planted in rng.permutation(list(loop.file.read()))[: 5 * SLIPS].reshape(5, -1).tolist():
            for token in planted:
                loop.record(token, str(rng.choice(tags[tags != gold.tags[token]])))
            found.append(sum(doubt.token in planted for doubt in loop.doubts()[: 2 * SLIPS]))
            for token in planted:
                loop.record(token, str(gold.tags[token]))
        yield {"found": np.mean(found) / SLIPS}


ON_WHOLE_TEXT = {
    "slips": on_slips,
    "trend": on_trend,
    "text": on_whole_text,
    "curve": learning_curve,
    "program": by_program,
    "speed": timed,
}


def measure(path: Path, runs: Path, arguments: argparse.Namespace) -> Iterable[dict]:
    document, name = read(path), path.name.split(".")[0]
    column, batch = "xpos" if name == "en-wsj" else "upos", arguments.batch
    held_out = np.arange(len(document.sentences)) % HELD_OUT == HELD_OUT - 1
    if arguments.figures == "new-text":
        gold, new = Gold(document, column, ~held_out), Gold(document, column, held_out)
        return on_new_text(fitted(runs / f"{name}-part", gold, arguments.seed), gold, new, batch)
    if arguments.figures == "review":
        lengths, folder = document.text.lengths, runs / f"{name}-review"
        gold = Gold(document, column, np.cumsum(lengths) - lengths < REVIEWED_TOKENS)
        if not folder.exists():
            ppl_pos.fit(
                gold.sentences, len(set(gold.tags)), model="brown", out=folder, progress=False
            )
        return on_review(folder, gold, arguments.seed)
    gold = Gold(document, column, np.ones_like(held_out))
    folder = fitted(runs / name, gold, arguments.seed)
    if arguments.figures == "guess":
        return with_guess(folder, gold, batch, weights_without(name, arguments.folds))
    if arguments.figures == "lexicon":
        return with_lexicon(folder, gold, batch, lemmas_of(document, gold, arguments.stemmer))
    return ON_WHOLE_TEXT[arguments.figures](folder, gold, batch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "figures", choices=[*ON_WHOLE_TEXT, "new-text", "guess", "lexicon", "review"]
    )
    parser.add_argument("corpora", type=Path, nargs="+")
    parser.add_argument("--batch", type=int, default=BATCH, help="questions between two lessons")
    parser.add_argument("--runs", type=Path, help="a folder in which to keep the fits")
    parser.add_argument("--picture", type=Path, help="a file in which to draw the curve")
    parser.add_argument("--folds", type=Path, help="for guess, that of guess_weights.py")
    parser.add_argument("--stemmer", help="for lexicon, a language of Snowball, if lemmas lack")
    parser.add_argument("--seed", type=int, default=0)
    arguments, rows = parser.parse_args(), {}
    special = {"curve": CURVE, "guess": GUESS_MARKS, "lexicon": LEXICON_MARKS}
    special |= {"trend": TREND_MARKS, "review": (REVIEWED_TOKENS,), "slips": (ASKED,)}
    marks = special.get(arguments.figures, MARKS)
    warnings.filterwarnings("ignore", ".*has lost")  # each measurement starts without answers
    warnings.filterwarnings("ignore", "No answer covers")
    with tempfile.TemporaryDirectory() as scratch:
        for path in arguments.corpora:
            figures = pd.DataFrame(measure(path, arguments.runs or Path(scratch), arguments), marks)
            rows[path.name.split(".")[0]] = figures.unstack()
    table = pd.DataFrame(rows).T * (1 if arguments.figures == "speed" else 100)
    table.loc["mean"] = table.mean()
    print(table.round(1).to_string())
    if arguments.picture:
        draw(table, arguments.picture)


if __name__ == "__main__":
    main()
