"""The files that annotating adds to a run's folder (see docs/reference/runs.md)."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Casing
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.errors import InputError
from ppl_pos.runs.folder import explained, regular_file
from ppl_pos.runs.learned.features import COLUMNS, Classifier, WordClusterings
from ppl_pos.runs.learned.scores import Limits, SavedTag
from ppl_pos.runs.learned.tagger import Answered, Estimate, LearnedTagger
from ppl_pos.runtime.checks import Natural, checked_array, checked_entry, read_arrays, require
from ppl_pos.runtime.files import replacing

LABELS, SENTENCES, TAGS, TAGGER = "labels.tsv", "labelled.conllu", "tags.txt", "tagger.npz"
HEADWORDS, KEYS = "headwords.tsv", "keys.tsv"
FORMAT_VERSION = 2  # which added the limits

_MOST_CLASSES = 2**15
_TAG_COLUMN = 4  # of labels.tsv, as it is written


class Annotations(NamedTuple):
    """A loaded run's learned tagger, and its files of answers."""

    tagger: LearnedTagger | None
    files: dict[str, bytes]  # to be copied when the run is saved elsewhere
    is_current: bool = True  # whether the tagger has learned from the answers as they are now

    @classmethod
    def read(cls, folder: Path, corpus: Corpus, casing: Casing) -> "Annotations":
        """Read a folder's files, and warn if the tagger does not fit its answers or its text."""
        files = contents(folder, LABELS, SENTENCES, HEADWORDS, TAGS, KEYS, TAGGER)
        tagger, is_current = None, LABELS not in files or _has_only_questions(files[LABELS])
        if TAGGER in files:
            tagger, learned_from, is_same_text = _read_tagger(folder / TAGGER, corpus, casing)
            is_current = learned_from == digest_of_answers(folder)
        update = f"ppl-pos annotate {folder} --ask 0"
        if TAGGER in files and not tagger:
            cause = "with another encoder" if is_same_text else "on another text"
            message = f"{folder / TAGGER} was learned {cause}, and is not used: run {update}"
            warnings.warn(message, stacklevel=3)
        elif not is_current:
            message = f"{folder} may have answers or entries not learned yet: run {update}"
            warnings.warn(message, stacklevel=3)
        return cls(tagger, files, is_current and (bool(tagger) or TAGGER not in files))

    def copy_to(self, folder: Path) -> None:
        """Write the files to another folder, unless that has answers of its own."""
        if not self.files or self.files == contents(folder, *self.files):
            return
        if existing := contents(folder, LABELS, SENTENCES, HEADWORDS):
            message = (
                f"{folder} keeps its own {' and '.join(existing)}, and does not get this run's"
            )
            warnings.warn(message, stacklevel=3)
            return
        for name, content in self.files.items():
            with explained(folder), replacing(folder / name) as file:
                file.write(content)


def _has_only_questions(labels: bytes) -> bool:
    """Tell whether labels.tsv has no answers. If it was rearranged, assume that it has."""
    tags = [line.split(b"\t")[_TAG_COLUMN:][:1] for line in labels.splitlines()]
    return tags[:1] == [[b"tag"]] and all(cell == [b""] for cell in tags[1:])


def digest_of_answers(folder: Path) -> str:
    files = contents(folder, LABELS, SENTENCES, HEADWORDS)
    return hashlib.sha256(b"".join(files.values())).hexdigest()


def digest_of_text(corpus: Corpus) -> str:
    numbers = np.concatenate([corpus.words, corpus.lengths]).astype("<i4")
    return hashlib.sha256("\n".join(corpus.vocabulary).encode() + numbers.tobytes()).hexdigest()


def digest_of_inputs(corpus: Corpus) -> str:
    """Digest the text, and the axes of any vectors that a tagger would use."""
    encoded = corpus._encoded
    axes = encoded.projection.tobytes() if encoded and encoded.weight else b""
    return digest_of_text(corpus) + hashlib.sha256(axes).hexdigest() * bool(axes)


def write_tagger(tagger: LearnedTagger, folder: Path, learned_from: str) -> None:
    """Write tagger.npz. learned_from: the `digest_of_answers` that it was learned from."""
    tags, columns, weights, calibration = tagger.classifier
    header = {
        "format_version": FORMAT_VERSION,
        "text": digest_of_inputs(tagger.corpus),
        "answers": learned_from,
        "tags": tags,
        "answered": tagger.answered,
        "estimate": tagger.estimate,
        "listed": tagger.limits.listed,
        "untagged": sorted(tagger.limits.untagged),
    }
    arrays = {"columns": columns, "weights": weights, "calibration": calibration}
    write_arrays(folder / TAGGER, header, arrays | tagger.clusterings._asdict())


def is_guess(folder: Path) -> bool:
    """Tell whether the folder has a tagger that was made without answers or a dictionary."""
    try:
        header = read_header_and_arrays(folder / TAGGER)[0]
        return not (checked_entry(header, "estimate", Estimate).answers or header.get("listed"))
    except (OSError, ValueError, RecursionError):
        return False


def write_arrays(path: Path, header: dict, arrays: dict) -> None:
    with explained(path.parent), replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def read_header_and_arrays(path: Path) -> tuple[dict, dict[str, NDArray]]:
    with regular_file(path).open("rb") as file:
        arrays = read_arrays(file)
    return json.loads(checked_array(arrays, "header", np.uint8, (None,)).tobytes()), arrays


def checked_classes(arrays: dict[str, NDArray], name: str, corpus: Corpus) -> NDArray[np.int32]:
    return checked_array(arrays, name, np.int32, (None, len(corpus.vocabulary)), 0, _MOST_CLASSES)


def _read_tagger(
    path: Path, corpus: Corpus, casing: Casing
) -> tuple[LearnedTagger | None, str, bool]:
    """Read tagger.npz.

    Returns the tagger, or None if its inputs differ; its answers' digest; and whether it was
    learned on this text.
    """
    try:
        header, arrays = read_header_and_arrays(path)
        version = checked_entry(header, "format_version", int)
        require(1 <= version <= FORMAT_VERSION, f"its format {version} needs a newer ppl-pos")
        learned_from = checked_entry(header, "answers", str)
        if (inputs := checked_entry(header, "text", str)) != digest_of_inputs(corpus):
            return None, learned_from, inputs.startswith(digest_of_text(corpus))
        json.dumps(header, ensure_ascii=False).encode()  # JSON can spell what no file can hold
        clusterings = (checked_classes(arrays, name, corpus) for name in WordClusterings._fields)
        classifier = _read_classifier(header, arrays)
        answered = _read_answered(header, classifier.tags)
        estimate = checked_entry(header, "estimate", Estimate)
        limits = Limits(
            checked_entry(header, "listed", dict[str, list[SavedTag]], {}),
            checked_entry(header, "untagged", frozenset[str], frozenset()),
        )
        parts = WordClusterings(*clusterings), classifier, answered, estimate, limits
        return LearnedTagger(corpus, casing, *parts), learned_from, True
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} cannot be used: {error}. To learn it again from the answers, run ppl-pos "
            f"annotate {path.parent} --ask 0"
        ) from error


def _read_classifier(header: dict, arrays: dict[str, NDArray]) -> Classifier:
    tags = checked_entry(header, "tags", tuple[SavedTag, ...])
    require(0 < len(set(tags)) == len(tags), "it has no tags, or one twice")
    columns = checked_array(arrays, "columns", np.int32, (None,), 0, COLUMNS - 1)
    weights = checked_array(arrays, "weights", float, (len(columns), len(tags) + 1), -1e6, 1e6)
    return Classifier(tags, columns, weights, checked_array(arrays, "calibration", float, (2,)))


def _read_answered(header: dict, tags: tuple[str, ...]) -> list[Answered]:
    kind = list[tuple[tuple[str, ...], Natural, dict[str, str]]]
    answered = [
        Answered(words, copy, {int(position): tag for position, tag in answers.items()})
        for words, copy, answers in checked_entry(header, "answered", kind)
    ]
    for words, _, answers in answered:
        fits = set(answers) <= set(range(len(words))) and set(answers.values()) <= set(tags)
        require(fits, "an answer has no token or no tag")
    return answered


def contents(folder: Path, *names: str) -> dict[str, bytes]:
    """Return the content of each named file that the folder has."""
    paths = [regular_file(folder / name) for name in names]
    try:
        return {path.name: path.read_bytes() for path in paths if path.exists()}
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
