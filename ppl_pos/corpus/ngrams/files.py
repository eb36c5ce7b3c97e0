"""Files of n-grams: reading and writing counts, and reading back-off models in the ARPA format.

Count files have the layout of Google's Web 1T (Brants and Franz 2006): `word word<TAB>count`.
"""

import gzip
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Case, Casing, check_case
from ppl_pos.corpus.formats.misreadings import NGRAM_FORMATS, ngram_format, other_layout
from ppl_pos.corpus.ngrams.automaton import Automaton
from ppl_pos.corpus.ngrams.counted import Counted, unigrams
from ppl_pos.corpus.ngrams.grams import (
    END,
    START,
    Grams,
    ListedGrams,
    Listing,
    by_frequency,
    distinct,
    find,
    joined,
)
from ppl_pos.corpus.sources.decoding import blocks, first_block, numbered_lines
from ppl_pos.corpus.tokenizer import checked_letters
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


_SECTION, _SIZE = re.compile(r"\\(\d+)-grams:"), re.compile(r"ngram\s+(\d+)\s*=\s*(\d+)")
_DATA = re.compile(r"^[ \t]*\\data\\[ \t]*$", re.MULTILINE)
_SEPARATOR = re.compile(r"[ \t]+")
_SLACK = 0.01  # in a sum of probabilities, for rounding
_TOKENS_OF_MEDIAN_WORD = 2  # as in most texts. The file does not say how long its own was


def read_arpa(path: Path, encoding: str | None, form: Callable[[str], str]) -> Counted:
    """Read an ARPA model, with the counts that it expects. form: gives each word's form."""
    listing, weights = Listing(str(path), "d"), Listing(str(path), "d")
    _read_lines(path, encoding, listing, weights)
    vocabulary, listed = listing.finish(form)
    for grams, places in listed:
        _check_sums(listing, grams, places)
    with warnings.catch_warnings(action="ignore"):  # the same as before
        backoffs = [order.grams for order in weights.finish(form)[1]]
    orders = _completed(listing, listed, backoffs)

    counts = _expected_counts(Automaton.from_probabilities(orders), orders)
    scale = _TOKENS_OF_MEDIAN_WORD / max(np.median(counts[0].values[:-1]), 1e-12)
    counts = [Grams(rows, np.rint(scale * values).astype(np.int64)) for rows, values in counts]
    counts = [unigrams(np.maximum(counts[0].values, 1)), counts[1].where(counts[1].values > 0)]
    vocabulary, renumbered = by_frequency(vocabulary, counts[0].values, [*counts, *orders])
    model = Automaton.from_probabilities(renumbered[2:])
    return Counted.of(vocabulary, renumbered[0].values, orders=renumbered[:2], language_model=model)


def _read_lines(path: Path, encoding: str | None, listing: Listing, weights: Listing) -> None:
    """Add the file's n-grams to `listing` with probabilities, and to `weights` with back-offs."""
    for each in (listing, weights):
        each.open(str(path))
    sizes: dict[int, int] = {}
    order = seen = number = 0
    for number, raw in islice(numbered_lines(path, encoding), _preamble(path, encoding), None):
        line = raw.strip(" \t\n")
        if (section := _SECTION.fullmatch(line)) or line == "\\end\\":
            if order and seen != sizes.get(order):
                fault = f"the header announces {sizes.get(order, 0)} {order}-grams, not {seen}"
                raise InputError(f"{path}, line {number}: {fault}")
            if not section:
                break
            order, seen = int(section[1]), 0
        elif not order:
            sizes |= {int(size[1]): int(size[2])} if (size := _SIZE.fullmatch(line)) else {}
        elif line:
            words, probability, weight = _entry(line, order, f"{path}, line {number}")
            listing.add(words, probability, number)
            # The start mark has a weight, and the end mark a probability: the boundary has both.
            marks = {"<s>": "</s>", "</s>": "<s>"} if order == 1 else {}
            weights.add([marks.get(word.lower(), word) for word in words], weight, number)
            seen += 1
    else:
        raise InputError(f"{path} is cut off at line {number}: it has no \\end\\")
    if order < max((n for n, size in sizes.items() if size), default=0):
        raise InputError(f"{path}, line {number}: the header announces longer n-grams than {order}")


def _preamble(path: Path, encoding: str | None) -> int:
    """Count the lines above the last data mark. Some toolkits describe the format there."""
    above = lines = 0
    for block in blocks(path, str(path), encoding):
        if "\\data\\" in block and (marks := list(_DATA.finditer(block))):
            above = lines + block.count("\n", 0, marks[-1].start())
        lines += block.count("\n")
    return above


def _entry(line: str, order: int, where: str) -> tuple[list[str], float, float]:
    """Parse a line into its words, its probability and its back-off weight."""
    fields = _SEPARATOR.split(line)
    try:
        probability, weight = (10 ** float(x) for x in [fields[0], *fields[order + 1 :], "0"][:2])
    except (ValueError, OverflowError):
        probability = weight = math.nan
    if len(fields) - order not in (1, 2) or not (probability <= 1 + _SLACK and weight < math.inf):
        raise InputError(
            f"{where}: expected a log probability, {order} words and perhaps a back-off weight"
        )
    return fields[1 : order + 1], max(probability, 1e-99), weight


def _check_sums(listing: Listing, grams: Grams, places: NDArray) -> None:
    first, numbers = distinct(grams.rows)
    if len(repeated := np.flatnonzero(first[numbers] != np.arange(len(numbers)))):
        raise InputError(f"{listing.where(places[repeated[0]])}: this n-gram is listed twice")
    first, contexts = distinct(grams.rows[:, :-1])
    totals = np.bincount(contexts, grams.values)
    if totals.max(initial=0) > 1 + _SLACK:
        raise InputError(
            f"{listing.where(places[first[totals.argmax()]])}: the probabilities in this context "
            f"sum to {totals.max():.2f}"
        )


def _completed(listing: Listing, listed: list[ListedGrams], backoffs: list[Grams]) -> list[Grams]:
    """Add every missing prefix and suffix, at the probability that backing off gives it."""
    for grams, places in listed[1:]:
        if (unknown := ~np.isin(grams.rows, listed[0].grams.rows).all(axis=1)).any():
            raise InputError(f"{listing.where(places[unknown][0])}: a word here is no unigram")
    rows = [order.grams.rows for order in listed]
    for n in range(len(rows) - 2, 0, -1):
        needed = np.concatenate([rows[n], rows[n + 1][:, :-1], rows[n + 1][:, 1:]])
        rows[n] = needed[distinct(needed)[0]]
    orders = [listed[0].grams.merged()]
    for wanted, (given, _), weights in zip(rows[1:], listed[1:], backoffs, strict=False):
        added = wanted[find(given.rows, wanted) < 0]
        weight = np.append(weights.values, 1.0)[find(weights.rows, added[:, :-1])]
        below = orders[-1].values[find(orders[-1].rows, added[:, 1:])]
        orders.append(joined(given, Grams(added, weight * below)).merged())
    return orders


def _expected_counts(automaton: Automaton, orders: list[Grams]) -> list[Grams]:
    """Return the expected counts of the unigrams and the bigrams in one sentence."""
    counts, offsets = automaton.flows.copy(), np.cumsum([0, *(len(g.rows) for g in orders)])
    for first, end in zip(offsets[-2:0:-1], offsets[:1:-1], strict=True):
        counts += np.bincount(automaton.parents[first:end], counts[first:end], len(counts))
    return [Grams(orders[n].rows, counts[offsets[n] : offsets[n + 1]]) for n in (0, 1)]


class Ngrams(NamedTuple):
    """N-grams that were read from files, with how their text had been folded and tokenized."""

    corpus: Counted
    casing: Casing
    description: str
    letters: str = ""  # signs that were taken for letters in counting


def read_ngrams(
    source: object, encoding: str | None, format: str | None, case: Case
) -> Ngrams | None:
    """Read n-gram counts or an ARPA model, or return None if the source is text."""
    if isinstance(source, Ngrams):
        return source
    items = source if isinstance(source, list | tuple) else [source]
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    if format not in (None, *NGRAM_FORMATS):
        return None
    kinds = {format or _detect(path, encoding) for path in paths}
    if not format and kinds <= {None}:
        return None
    if len(paths) < len(items) or len(kinds) != 1 or (kinds == {"arpa"} and len(paths) > 1):
        raise InputError("give either texts, or the files of n-gram counts, or one ARPA file")
    check_case(case)
    if kinds == {"arpa"}:
        if case == "lower":
            raise InputError("--case lower cannot add up the probabilities of an ARPA model")
        corpus = read_arpa(paths[0], encoding, Casing(case).form)
        return Ngrams(corpus, Casing(case), "Read an ARPA back-off model")
    manifests = [read_manifest(path) if path.is_dir() else None for path in paths]
    files, casing, spell = _count_files(paths, manifests, case)
    name = ", ".join(map(str, paths))
    corpus = read_counts(name, files, encoding, lambda word: casing.form(spell(word)))
    total = sum(len(grams.rows) for grams in corpus.orders)
    letters = checked_letters("".join(manifest["letters"] for manifest in filter(None, manifests)))
    return Ngrams(corpus, casing, f"Read the counts of {total:,} n-grams", letters)


def _detect(path: Path, encoding: str | None) -> str | None:
    if os.path.isdir(path):  # noqa: PTH112, which raises on a name that is too long
        is_ours = (path / MANIFEST).is_file()
        return "counts" if is_ours or files_in(path) else None
    return ngram_format(first_block(path, encoding)) if os.path.isfile(path) else None  # noqa: PTH113


def _count_files(
    paths: list[Path], manifests: list[dict[str, Any] | None], case: Case
) -> tuple[dict[Path, int | None], Casing, Callable[[str], str]]:
    """Return the files with their lengths, how capitals were folded, and how to read a word."""
    files: dict[Path, int | None] = {}
    for path, manifest in zip(paths, manifests, strict=True):
        if manifest:
            files |= {path / name: lines for name, lines in manifest["lines"].items()}
        else:
            files |= dict.fromkeys(files_in(path) if path.is_dir() else [path])
    if not any(manifests):
        return files, Casing(case), str
    cases = {manifest and manifest["case"] for manifest in manifests}
    if len(cases) > 1:
        raise InputError("these counts were not all made by ppl-pos ngrams with one --case")
    counted: Any = cases.pop()
    if case == "keep" and counted != "keep":
        raise InputError(
            f"these n-grams were counted with --case {counted}, which cannot be undone"
        )
    folded = frozenset(word for manifest in filter(None, manifests) for word in manifest["folded"])
    return (
        files,
        Casing("lower") if case == "lower" else Casing(counted, folded),
        unescape,
    )
