"""Counting a text's n-grams in bounded memory, here or on a cluster.

The text is spooled to disk as word ids. Its windows are then dealt into buckets by their first two
words, so that each bucket can be counted alone, and becomes one file of each order.
"""

import gzip
import json
import math
import re
import shutil
import tempfile
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from threading import Event
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ppl_pos.corpus.casing import Case, Casing, check_case
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.ngrams.counted import CUTOFF, ORDER
from ppl_pos.corpus.ngrams.files import FORMAT, MANIFEST, as_file, escape, version_for
from ppl_pos.corpus.ngrams.grams import END, PAST_THE_END, START, Grams, frequent_prefixes, windows
from ppl_pos.corpus.pieces import Piece, pieces
from ppl_pos.corpus.reading import PathLike, Source
from ppl_pos.corpus.tokenizer import checked_letters, tokenizing
from ppl_pos.errors import InputError
from ppl_pos.runtime.console import announce
from ppl_pos.runtime.files import in_use, scratch_folder, sweep
from ppl_pos.runtime.stopping import delaying_stop
from ppl_pos.runtime.threads import StoppedError
from ppl_pos.runtime.workers import Workers, connect

_SCRATCH = re.compile(r"partial-ngrams-\w{8}")
_TOKENS_A_BUCKET = 1_000_000
_CALLS_IN_FLIGHT = 8


def count_ngrams(
    text: Source,
    out: PathLike,
    *,
    order: int = ORDER,
    cutoff: int = CUTOFF,
    case: Case = "auto",
    encoding: str | None = None,
    format: str | None = None,
    letters: str | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> None:
    """Write a text's n-gram counts in the layout of Google's Web 1T, which `fit` can train on.

    Args:
        text: The text to count, given as to `fit`.
        out: A new or empty folder for the counts.
        order: The length of the longest n-grams, from 2 to 5.
        cutoff: The lowest count at which an n-gram is kept. Words and bigrams are always kept.
        case: Which capitals to make lower case, as in `fit`.
        encoding: The encoding of files that are not UTF-8 or UTF-16, such as "cp1252".
        format: The format of files, as in `ppl_pos.fit`. By default it is detected.
        letters: Signs that are letters in this language, as in `fit`. A run of the counts has them.
        scheduler: The address of a Dask scheduler, whose workers then parse and count.
        progress: Whether to show progress on standard error.

    Examples:
        >>> import ppl_pos
        >>> text = [["the", "dog"], ["the", "cat"], ["a", "dog"]]
        >>> ppl_pos.count_ngrams(text, "counts", order=2, progress=False)
        >>> run = ppl_pos.fit("counts", 2, model="brown", progress=False)
        >>> sorted(map(sorted, run.top_words()))
        [['a', 'the'], ['cat', 'dog']]
    """
    folder = Path(out)
    if order not in range(2, ORDER + 1) or cutoff < 1:
        raise InputError(f"order must be from 2 to {ORDER}, and cutoff at least 1")
    check_case(case)
    letters = checked_letters(letters)
    try:
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(f"{folder} exists: choose a new or empty folder")
        with suppress(FileExistsError):  # if it is a file, the next lines say so
            folder.parent.mkdir(parents=True)
        with (
            in_use(folder.parent),
            scratch_folder(folder.parent, "ngrams") as scratch,
            connect(scheduler) if scheduler else nullcontext() as cluster,
            tempfile.TemporaryFile(dir=scratch) as file,
            tokenizing(letters),
        ):
            spool, staging = _Spool(file, case), Path(scratch, "counts")
            cut = pieces(text, encoding, format, scale=4)  # prose is tokenized by all of a piece
            calls = (partial(_parse, piece, case, letters) for piece in cut if piece.text.strip())
            for parsed in _in_order(calls, cluster):
                spool.add(*parsed)
            announce(f"Read {spool.tokens:,} tokens", progress)
            total = _write(spool, staging, order, cutoff, letters, cluster)
            with delaying_stop():  # the manifest goes first, and tells what is missing
                folder.mkdir(exist_ok=True)
                for path in sorted(staging.iterdir(), key=lambda p: p.name != MANIFEST):
                    shutil.move(path, folder / path.name)
            shutil.rmtree(scratch, ignore_errors=True)
        sweep(folder.parent, lambda path: bool(_SCRATCH.fullmatch(path.name)))
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
    announce(f"Kept {total:,} n-grams", progress)


def _parse(piece: Piece, case: Case, letters: str) -> tuple[Corpus | None, NDArray]:
    """Parse a piece, with no first word folded yet, and list the tokens that are first words."""
    with tokenizing(letters):  # which a worker does not inherit
        text = Casing("keep" if case == "auto" else case).fold(piece.document().text)
    return Corpus._of(text) if len(text.ids) else None, text.first_words()


class _Spool:
    """Keeps a text on disk until all of it has been seen, and its capitals can be folded.

    On disk, a token is twice its word's id, plus 1 if it is the first word of its sentence.
    """

    def __init__(self, file: IO[bytes], case: Case) -> None:
        self._file, self._case, self.tokens = file, case, 0
        self._ids: dict[str, int] = {}
        self._counts = np.zeros(0, np.int64)  # of each number on disk
        self._pieces = 0

    def add(self, piece: Corpus | None, firsts: NDArray) -> None:
        if piece is None:
            return
        ids = np.array(
            [self._ids.setdefault(w, len(self._ids)) for w in piece.vocabulary], np.int32
        )
        tokens = 2 * ids[piece.words]
        tokens[firsts] += 1
        counts = np.bincount(tokens, minlength=2 * len(self._ids))
        counts[: len(self._counts)] += self._counts
        np.save(self._file, tokens)
        np.save(self._file, piece.lengths)
        self._counts, self._pieces, self.tokens = (
            counts,
            self._pieces + 1,
            self.tokens + len(tokens),
        )

    def finish(self) -> tuple[Casing, Counter[str], Iterator[Corpus]]:
        """Return the casing, the counts of the words as a model sees them, and the pieces."""
        if not self.tokens:
            raise InputError("the text has no words")
        elsewhere, initial = (
            Counter({w: n for w, n in zip(self._ids, counts.tolist(), strict=True) if n})
            for counts in (self._counts[::2], self._counts[1::2])
        )
        casing = Casing.of_counts(self._case, initial, elsewhere)
        forms = [form for word in self._ids for form in (word, casing.as_first(word))]
        totals = Counter[str]()
        for form, count in zip(forms, self._counts.tolist(), strict=True):
            totals[form] += count
        totals = +totals
        vocabulary, ids = tuple(totals), {word: index for index, word in enumerate(totals)}
        renumber = np.array([ids.get(form, -1) for form in forms], np.int32)
        self._file.seek(0)
        load = partial(np.load, self._file)
        parts = (Corpus(vocabulary, renumber[load()], load()) for _ in range(self._pieces))
        return casing, totals, parts


def _write(
    spool: _Spool, staging: Path, order: int, cutoff: int, letters: str, cluster: Workers | None
) -> int:
    """Count the spooled text into files under `staging`, and return the number of n-grams."""
    casing, totals, parts = spool.finish()
    buckets = [
        staging.with_name(f"bucket-{index}")
        for index in range(math.ceil(spool.tokens / _TOKENS_A_BUCKET))
    ]
    sentences, record = 0, np.dtype([("rows", np.int32, order), ("values", np.int64)])
    for part in parts:
        sentences += len(part.lengths)
        _deal(windows(part._stream(), len(totals), order), buckets, record)

    spellings = np.array(list(map(escape, totals)), object)
    words = sorted(
        [*zip(spellings, totals.values(), strict=True), (START, sentences), (END, sentences)]
    )
    lines = {"1gms/vocab.gz": len(words)}
    vocabulary = "".join(f"{word}\t{count}\n" for word, count in words).encode()
    _put(staging / "1gms/vocab.gz", gzip.compress(vocabulary, mtime=0))
    calls = (_count_bucket(path, record, spellings, cutoff) for path in buckets)
    for index, files in enumerate(_in_order(calls, cluster)):
        for n, (content, length) in enumerate(files, start=2):
            lines[name := f"{n}gms/{n}gm-{index:04}.gz"] = length
            _put(staging / name, content)
    manifest = {"format": FORMAT, "format_version": version_for(totals)}
    manifest |= {"order": order, "cutoff": cutoff, "letters": letters}
    manifest |= {"case": casing.case, "folded": sorted(casing.folded), "lines": lines}
    _put(staging / MANIFEST, json.dumps(manifest, indent=1).encode())
    return sum(lines.values()) - 1  # START and END are one boundary


def _deal(grams: Grams, buckets: list[Path], record: np.dtype) -> None:
    """Append each window to the file of the bucket that its first two words choose."""
    first, second = grams.rows[:, :2].astype(np.int64).T
    numbers = (first * 1_000_003 + second) % len(buckets)
    records = np.empty(len(numbers), record)
    records["rows"], records["values"] = grams.where(np.argsort(numbers, stable=True))
    ends = np.cumsum(np.bincount(numbers, minlength=len(buckets)))
    for path, part in zip(buckets, np.split(records, ends), strict=False):
        with path.open("ab") as file:
            file.write(part.tobytes())


def _count_bucket(path: Path, record: np.dtype, spellings: NDArray, cutoff: int) -> Callable:
    """Return a call that counts a bucket anywhere: it holds the windows and their words."""
    records = np.fromfile(path, record)
    path.unlink()
    present = np.zeros(len(spellings) + 2, bool)  # with the boundary, and PAST_THE_END
    present[records["rows"]] = present[-2] = True
    renumber = (np.cumsum(present) - 1).astype(np.int32)
    renumber[PAST_THE_END] = PAST_THE_END
    grams = Grams(renumber[records["rows"]], records["values"])
    return partial(_as_files, grams, spellings[present[:-2]].tolist(), cutoff)


def _as_files(grams: Grams, spellings: list[str], cutoff: int) -> list[tuple[bytes, int]]:
    orders = frequent_prefixes(grams, cutoff)
    return [(as_file(kept, spellings), len(kept.rows)) for kept in orders]


def _put(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _in_order(calls: Iterable[Callable], cluster: Workers | None) -> Iterator[Any]:
    """Yield the results of the calls in order. Only a few run ahead, since each holds data."""
    if cluster is None:
        yield from (call() for call in calls)
        return
    stopped, flying = Event(), deque[Future]()

    def unless_stopped() -> None:
        if stopped.is_set():
            raise StoppedError

    with ThreadPoolExecutor(_CALLS_IN_FLIGHT) as pool:
        try:
            for call in calls:
                flying.append(pool.submit(cluster.call, call, unless_stopped))
                if len(flying) == _CALLS_IN_FLIGHT:
                    yield flying.popleft().result()
            while flying:
                yield flying.popleft().result()
        finally:
            stopped.set()
