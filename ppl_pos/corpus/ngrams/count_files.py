"""Count files in the layout of Google's Web 1T (Brants and Franz 2006): `word word<TAB>count`."""

import gzip
import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppl_pos.corpus.casing import Case
from ppl_pos.corpus.formats.ngrams import other_layout
from ppl_pos.corpus.ngrams.counted import Counted, unigrams
from ppl_pos.corpus.ngrams.grams import Grams, distinct, find, joined
from ppl_pos.corpus.ngrams.listing import END, START, ListedGrams, Listing, by_frequency
from ppl_pos.corpus.sources.decoding import first_block, numbered_lines
from ppl_pos.errors import InputError
from ppl_pos.runtime.checks import checked_entry, require

MANIFEST = "ngrams.json"
FORMAT = "ppl-pos n-grams"

_FILE = re.compile(r"(vocab|\dgm-\d+)(\.txt)?(\.gz|\.bz2|\.xz)?")
_PATH = re.compile(f"[1-9]gms/{_FILE.pattern}")
_ENTRIES = {"case": Case, "folded": list[str], "lines": dict[str, int]}
_ESCAPED = re.compile(r"\\|\s|^(?=</?[sS]>$)")
_ESCAPES = {"\\": "\\\\", " ": "\\s", "": "\\e"}
_LARGEST_COUNT = 2**62


def files_in(folder: Path) -> list[Path]:
    """List a folder's count files, without Web 1T's indexes, totals and second `vocab_cs`."""
    return sorted(path for path in folder.glob("[1-9]gms/*") if _FILE.fullmatch(path.name))


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """Read the manifest of a folder that `ppl-pos ngrams` wrote, or None if it has none."""
    path = folder / MANIFEST
    if not path.is_file():
        return None
    try:
        manifest = json.loads(path.read_bytes())
        if (manifest["format"], manifest["format_version"]) not in ((FORMAT, 1), (FORMAT, 2)):
            raise InputError(f"{path} is of another format: upgrade ppl-pos")
        entries = {key: checked_entry(manifest, key, kind) for key, kind in _ENTRIES.items()}
        entries["letters"] = checked_entry(manifest, "letters", str, "")
        for name in entries["lines"]:
            require(_PATH.fullmatch(name), f"{name!r} is not one of the folder's count files")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
    return entries


def escape(word: str) -> str:
    """Spell a word so that no white space splits it, and it is not taken for a sentence mark."""
    return _ESCAPED.sub(lambda match: _ESCAPES.get(match[0]) or f"\\u{ord(match[0]):04x}", word)


def unescape(word: str) -> str:
    def written(match: re.Match[str]) -> str:
        return chr(int(match[1], 16)) if match[1] else {"s": " ", "e": ""}.get(match[2], match[2])

    return re.sub(r"\\(?:u([0-3][0-9a-f]{3})|(.))", written, word)


def version_for(words: Iterable[str]) -> int:
    """Return the oldest format that holds these words. The first could escape only " "."""
    return 2 if any(map(re.compile(r"[^\S ]").search, words)) else 1


def as_file(grams: Grams, spellings: Sequence[str]) -> bytes:
    """Write n-grams as a compressed count file. spellings: of the words, escaped."""
    first, last = (np.array([*spellings, mark], object) for mark in (START, END))
    columns = [first[grams.rows[:, 0]], *(last[column] for column in grams.rows.T[1:])]
    lines = map("{}\t{}\n".format, map(" ".join, zip(*columns, strict=True)), grams.values.tolist())
    return gzip.compress("".join(lines).encode(), compresslevel=3, mtime=0)


def read_counts(
    name: str, files: dict[Path, int | None], encoding: str | None, form: Callable[[str], str]
) -> Counted:
    """Read count files, and repair any counts that contradict each other.

    files: each with its number of lines, if that is known. Equal n-grams are added up.
    """
    listing = Listing(name, "q")
    for path, expected in files.items():
        _read_file(listing, path, expected, encoding)
    vocabulary, listed = listing.finish(form)
    orders = _repaired(listing, listed, len(vocabulary))
    vocabulary, orders = by_frequency(vocabulary, orders[0].values, orders)
    return Counted.of(vocabulary, orders[0].values, orders=orders)


def _read_file(listing: Listing, path: Path, expected: int | None, encoding: str | None) -> None:
    listing.open(str(path))
    order, number, line = re.match(r"(\d)gm-", path.name), 0, "\n"
    layout = other_layout(first_block(path, encoding))
    parts = "words and a count" if layout else "words, a tab and a count"
    for number, line in numbered_lines(path, encoding):
        if not line.strip():
            continue
        if not layout:
            ngram, _, count = line.strip(" \t\n").rpartition("\t")
        elif match := layout.fullmatch(line):
            ngram, count = match["words"].strip(" \n").replace("\t", " "), match["count"]
        else:
            ngram = count = ""
        words = ngram.split(" ")
        if not (count.isascii() and count.isdigit() and 0 < int(count[:20]) < _LARGEST_COUNT):
            fault = f"expected {parts} of 1 or more" + ". Is the file cut off?" * (line[-1] != "\n")
        elif "" in words or "\t" in ngram:
            fault = "expected one space between words, and one tab before the count"
        elif order and len(words) != int(order[1]):
            fault = f"expected {order[1]} words, and found {len(words)}"
        else:
            listing.add(words, int(count), number)
            continue
        raise InputError(f"{path}, line {number}: {fault}")
    if expected not in (None, number):
        raise InputError(f"{path} ends at line {number}, but was written with {expected} lines")
    if not line.endswith("\n"):
        warnings.warn(f"{path}, line {number} has no line end, so it may be cut off", stacklevel=2)


def _repaired(listing: Listing, listed: list[ListedGrams], num_words: int) -> list[Grams]:
    """Raise each count to the sum of those that extend it to either side, longest first."""
    orders, origins = [listed[-1].grams.merged()], listed[-1]
    for shorter in listed[-2::-1]:
        longer, given = orders[0], shorter.grams.merged()
        sides = [
            Grams(rows, longer.values).merged()
            for rows in (longer.rows[:, :-1], longer.rows[:, 1:])
        ]
        every = [unigrams(np.ones(num_words + 1, np.int64))] * (given.rows.shape[1] == 1)
        candidates = joined(given, *sides, *every)
        first, numbers = distinct(candidates.rows)
        counts = np.zeros(len(first), np.int64)
        np.maximum.at(counts, numbers, candidates.values)
        orders.insert(0, Grams(candidates.rows[first], counts))
        _report(listing, shorter, origins, given.values, counts[numbers[: len(given.rows)]])
        origins = shorter
    return orders


def _report(
    listing: Listing,
    shorter: ListedGrams,
    longer: ListedGrams,
    given: np.ndarray,
    raised: np.ndarray,
) -> None:
    """Warn of the counts that were raised, and of the n-grams that were added.

    given, raised: the counts of the shorter n-grams once merged, before and after the repair.
    """
    rows, n = shorter.grams.rows, shorter.grams.rows.shape[1]
    if not len(rows):
        message = f"{listing.name} has no {n}-grams, so they are summed from the longer ones"
        return warnings.warn(message, stacklevel=2)
    first, numbers = distinct(rows)
    if (low := (raised > given)[numbers]).any():
        fault = "have a lower count than the longer ones that hold them, and are raised to it"
        listing.warn(shorter.places[low], fault)
    ends = (longer.grams.rows[:, :-1], longer.grams.rows[:, 1:])
    if (orphans := np.minimum(*(find(rows[first], end) for end in ends)) < 0).any():
        listing.warn(longer.places[orphans], f"hold a {n}-gram that is not listed, and is added")
