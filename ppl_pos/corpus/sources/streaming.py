"""Reading a file in blocks, with all that `encodings` detects, when it may not fit in memory."""

import codecs
import io
import select
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ppl_pos.corpus.sources.encodings import DAMAGE, choose_encoding, tidy, undecodable, unpacked
from ppl_pos.errors import InputError

_BLOCK = 2**20  # bytes
# How long a pipe must be silent to have paused, in seconds. See `Pipe`.
_SECONDS_A_BYTE, _LONGEST_WAIT, _FIRST_WAIT = 2**-18, 0.5, 0.05


class BinaryFileError(InputError):
    """Carries the bytes of a file that is no text, since a pipe cannot be read again."""

    def __init__(self, content: bytes) -> None:
        self.content = content


class Pipe:
    """A stream that is written while it is read. `blocks` gives what it has whenever it pauses.

    The more has come at once, the longer a gap must be to count as a pause. So a line is answered
    at once, and a file that is piped in is cut just where the file itself would be.
    """

    def __init__(self, file: Any) -> None:
        self._file, self._patience, self.is_paused = file, _FIRST_WAIT, False

    def read(self, size: int) -> bytes:
        data = self._file.read1(size)
        started = time.monotonic()
        patience = min(self._patience + len(data) * _SECONDS_A_BYTE, _LONGEST_WAIT)
        try:
            self.is_paused = not select.select([self._file], [], [], patience)[0]
        except (OSError, ValueError):  # Windows can wait only for a socket
            self.is_paused = len(data) < 4096 and data.endswith(b"\n")
        self._patience = max(patience - (time.monotonic() - started), 0)
        return data


def blocks(
    source: Path | IO | Pipe,
    name: str,
    encoding: str | None,
    size: int = _BLOCK,
    *,
    errors: str = "strict",
    is_binary: Callable[[bytes], bool] = lambda _: False,
) -> Iterator[str]:
    """Yield a file's text in blocks that end with a line, but for the last. Lines end in "\\n".

    errors: as `bytes.decode` takes it.
    is_binary: tells by its first bytes whether a file is to raise `BinaryFileError`.
    """
    lines, unended = 0, list[str]()
    try:
        for piece in _decoded(source, name, encoding, size, errors, is_binary):
            whole, end, rest = piece.rpartition("\n")
            if end:
                yield tidy("".join([*unended, whole, end]), name)
                lines, unended = lines + whole.count("\n") + 1, []
            unended.append(rest)
    except UnicodeDecodeError as error:
        raise undecodable(name, error.object, error, error.encoding, lines) from None
    except DAMAGE as error:
        if cause := getattr(error, "strerror", None):
            raise InputError(f"cannot read {name}: {cause}") from None
        fault = f"is a damaged or cut-off archive after line {lines}"
        raise InputError(f"{name} {fault}: {error}") from None
    if rest := tidy("".join(unended), name):
        yield rest


def first_block(path: Path, encoding: str | None) -> str:
    """Return a file's beginning, or "" if it cannot be read, which its reader will explain."""
    with suppress(InputError):
        for block in blocks(path, str(path), encoding, size=2**15):
            return block
    return ""


def numbered_lines(
    path: Path, encoding: str | None, errors: str = "strict"
) -> Iterator[tuple[int, str]]:
    """Yield each line's number, from 1, and the line with its end."""
    pieces = blocks(path, str(path), encoding, errors=errors)
    lines = (line for block in pieces for line in io.StringIO(block))
    return enumerate(lines, start=1)


@contextmanager
def as_saved(path: Path, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """Open a file that `blocks` can read, with its line ends and byte-order marks as they are."""
    with path.open("rb") as file:
        stream = unpacked(file, file.peek(16), str(path))
        chosen = _encoding_of(next(_pieces(stream, _BLOCK, None)), str(path), encoding)
        stream.seek(0)
        with io.TextIOWrapper(stream, chosen, errors="replace", newline="") as text:
            yield text


def _decoded(
    source: Path | IO | Pipe,
    name: str,
    encoding: str | None,
    size: int,
    errors: str,
    is_binary: Callable[[bytes], bool],
) -> Iterator[str]:
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    with ExitStack() as stack:
        file: Any = stack.enter_context(source.open("rb")) if isinstance(source, Path) else source
        if isinstance(head := file.read(16), str):
            yield newlines.decode(head)
            yield from map(newlines.decode, iter(lambda: file.read(size), ""))
        elif is_binary(head):
            raise BinaryFileError(_Rejoined(head, file).readall())
        else:
            stream = unpacked(io.BufferedReader(_Rejoined(head, file)), head, name)
            pieces = _pieces(stream, size, file if isinstance(file, Pipe) else None)
            yield from map(newlines.decode, _as_text(pieces, name, encoding, errors))
    yield newlines.decode("", final=True)


def _pieces(stream: Any, size: int, pipe: Pipe | None) -> Iterator[bytes]:
    """Yield a stream's bytes in blocks. What precedes damage comes first, to give its line."""
    gathered = bytearray()
    try:
        while piece := stream.read1(size - len(gathered)):
            gathered += piece
            if len(gathered) == size or (pipe and pipe.is_paused):
                yield bytes(gathered)
                gathered.clear()
    except DAMAGE:
        yield bytes(gathered)
        raise
    yield bytes(gathered)


def _as_text(
    pieces: Iterator[bytes], name: str, encoding: str | None, errors: str
) -> Iterator[str]:
    decoder = None
    for piece in pieces:
        if decoder is None:
            decoder = codecs.getincrementaldecoder(_encoding_of(piece, name, encoding))(errors)
        yield decoder.decode(piece)
    yield decoder.decode(b"", final=True) if decoder else ""


def _encoding_of(beginning: bytes, name: str, encoding: str | None) -> str:
    end = 0 if b"\0" in beginning else beginning.rfind(b"\n") + 1
    return choose_encoding(name, beginning[: end or None], encoding)


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)
