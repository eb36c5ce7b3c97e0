"""A tagger's file: JSON and plain arrays in one .npz, and the checks of what is read from it.

The words are in alphabetical order, since a run's order would tell which rare word came first.
"""

import io
import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Case, Casing
from ppl_pos.errors import InputError
from ppl_pos.runs.learned.scores import ClassGuesser, Limits, SavedTag, ScoreTables
from ppl_pos.runs.learned.templates import COLUMNS, KEYS, KIN
from ppl_pos.runtime.checks import Positive, checked_array, checked_entry, read_arrays, require

if TYPE_CHECKING:
    from ppl_pos.runs.tagging.classes import ClassTables

FORMAT, FORMAT_VERSION = "ppl-pos tagger file", 1

_Weight = Annotated[float, msgspec.Meta(gt=0, le=1)]
_LARGEST_SCORE = 1e7


class TaggerContents(NamedTuple):
    """What a tagger's file holds."""

    words: Sequence[str]  # in the order of the model's rows
    casing: Casing
    letters: str
    by_line: bool  # whether each line of a string is a sentence
    model: "ScoreTables | ClassTables"
    notes: tuple[str, ...]  # warnings for whoever loads it


def as_bytes(
    contents: TaggerContents, left_out: Sequence[str] = (), frequent: Sequence[str] = ()
) -> bytes:
    """Return the content of a tagger's file.

    left_out: the sites of its program that it lacks. frequent: the words that a network knows as
    wholes.
    """
    words, casing, letters, by_line, model, notes = contents
    order = np.array(sorted(range(len(words)), key=words.__getitem__))
    arrays: dict[str, Any] = {}
    if isinstance(model, ScoreTables):
        description = {"learned": _describe_learned(model, order, arrays)}
    else:
        from ppl_pos.runs.tagging.classes import describe_class_tables  # which needs SciPy

        classes, lacking = describe_class_tables(model, frequent, order, arrays)
        description = {"classes": classes}
        if lacking := [*left_out, *lacking]:
            notes += (
                f"the tagger file does without {', '.join(map(repr, lacking))} of the run's "
                "program, since it holds no code and no text. Its classes can differ from the "
                "run's. A tagger that is learned from answers has no such loss",
            )
            warnings.warn(notes[-1], stacklevel=5)
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "words": sorted(words),
        "case": casing.case,
        "folded": sorted(casing.folded),
        "letters": letters,
        "by_line": by_line,
        "notes": notes,
        **description,
    }
    text, file = json.dumps(header, ensure_ascii=False).encode(), io.BytesIO()
    np.savez_compressed(file, header=np.frombuffer(text, np.uint8), **arrays)
    return file.getvalue()


def from_bytes(content: bytes, name: str) -> TaggerContents:
    """Check a file's content, and make the tagger again. name: the file's, for errors."""
    advice = "Make one with ppl-pos export RUN --format tagger --out FILE"
    if not content.startswith(b"PK\x03\x04"):
        raise InputError(f"{name} is not a tagger file. {advice}")
    try:
        arrays = read_arrays(io.BytesIO(content))
        text = arrays.get("header", np.frombuffer(b"{}", np.uint8)).tobytes()
        if checked_entry(header := msgspec.json.decode(text), "format", str, "") != FORMAT:
            raise InputError(f"{name} is not a tagger file. {advice}")
        if (version := checked_entry(header, "format_version", Positive)) > FORMAT_VERSION:
            raise InputError(f"{name} has the tagger file format {version}: upgrade ppl-pos")
        return _read(header, arrays)
    except InputError:
        raise
    except (ValueError, LookupError, RecursionError, msgspec.DecodeError) as error:
        raise InputError(
            f"the tagger file {name} is damaged: {error}. Get a new copy of it, or export it again"
        ) from error


def _read(header: dict[str, Any], arrays: dict[str, NDArray]) -> TaggerContents:
    words = checked_entry(header, "words", list[str])
    require(all(words) and 0 < len(set(words)) == len(words), "a word is empty or listed twice")
    model: ScoreTables | ClassTables
    if "learned" in header:
        model = _read_learned(header["learned"], arrays, len(words))
    else:
        from ppl_pos.runs.tagging.classes import read_class_tables

        model = read_class_tables(checked_entry(header, "classes", dict), arrays, words)
    return TaggerContents(
        words,
        Casing(
            checked_entry(header, "case", Case), checked_entry(header, "folded", frozenset[str])
        ),
        checked_entry(header, "letters", str),
        checked_entry(header, "by_line", bool),
        model,
        checked_entry(header, "notes", tuple[str, ...]),
    )


def _describe_learned(model: ScoreTables, order: NDArray, arrays: dict[str, Any]) -> dict[str, Any]:
    rows, guesser = np.append(order, len(order)), model.guesser  # the edge stays last
    rare = np.lexsort(np.hstack([guesser.classes, guesser.keys]).T)
    arrays |= {
        "calibration": model.calibration,
        "known": model.known[rows],
        "facts": model.facts[rows],
        "columns": model.columns,
        "weights": model.weights,
        "classes": model.classes[rows].astype(np.uint16),
        "outline": model.outline,
        "bounds": guesser.bounds,
        "rare_keys": guesser.keys[rare],
        "rare_classes": guesser.classes[rare],
        "contexts": guesser.contexts,
    }
    description = {
        "tags": model.tags,
        "num_chain_classes": model.num_chain_classes,
        "listed": dict(sorted((word, [*tags]) for word, tags in model.limits.listed.items())),
        "untagged": sorted(model.limits.untagged),
    }
    if encoded := model.encoded:
        arrays["encoder_projection"] = encoded.projection
        description["encoder"] = [encoded.name, encoded.revision, encoded.weight]
    return description


def _read_learned(description: Any, arrays: dict[str, NDArray], num_words: int) -> ScoreTables:
    def integers(name: str, shape: tuple[int | None, ...], count: int) -> NDArray:
        return checked_array(arrays, name, np.int32, shape, 0, count - 1)

    def scores(name: str, *shape: int) -> NDArray:
        limits = -_LARGEST_SCORE, _LARGEST_SCORE
        found = checked_array(arrays, name, float, (*shape, len(tags) + 1), *limits)
        return found.astype(np.float32, copy=False)

    tags = checked_entry(description, "tags", tuple[SavedTag, ...])
    require(0 < len(set(tags)) == len(tags), "it has no tags, or one twice")
    contexts = checked_array(arrays, "contexts", float, (2, None, None), 0, 2**31)
    _, num_contexts, num_classes = contexts.shape
    bounds = integers("bounds", (None,), num_classes + 1)
    columns = integers("columns", (None,), (len(KIN) + 1) * COLUMNS)
    require(all(np.all(np.diff(x) > 0) for x in (bounds, columns)), "its columns are out of order")
    require((bounds[0], bounds[-1]) == (0, num_classes), "its clusterings do not fit its classes")
    keys = integers("rare_keys", (None, len(KEYS)), COLUMNS)
    classes = integers("rare_classes", (len(keys), len(bounds) - 1), num_classes)
    facts, outline = (
        integers("facts", (num_words + 1, 3), COLUMNS),
        integers("outline", (None,), num_classes),
    )
    require(
        facts[:, 1].max() < bounds[1] and facts[:, 2].max() < num_contexts, "'facts' name no class"
    )
    num_chain_classes = checked_entry(description, "num_chain_classes", Positive)
    require(num_chain_classes in bounds, "its chains do not fit its clusterings")
    model = ScoreTables(
        tags,
        checked_array(arrays, "calibration", float, (2,)),
        scores("known", num_words + 1, 3),
        facts,
        columns,
        scores("weights", len(columns) + 1),
        ClassGuesser(bounds, keys, classes, contexts.astype(np.float32, copy=False)),
        integers("classes", (num_words + 1, None), len(outline)),
        outline,
        num_chain_classes,
        Limits(
            checked_entry(description, "listed", dict[str, tuple[str, ...]]),
            checked_entry(description, "untagged", frozenset[str]),
        ),
    )
    if not (encoder := checked_entry(description, "encoder", tuple[str, str, _Weight], None)):
        return model
    from ppl_pos.corpus.encoder.encoded import Encoded  # which needs SciPy

    projection = checked_array(arrays, "encoder_projection", float, (None, None))
    no_vectors = np.empty((0, projection.shape[1]), np.float16)
    name, revision, weight = encoder
    return replace(model, encoded=Encoded(name, revision, weight, projection, no_vectors))
