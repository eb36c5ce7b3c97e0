"""From the bytes of a file to text: compression, encoding and line endings.

A file is read whole by `decode`, or by `blocks` if it is a pipe or may not fit in memory.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import select
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ppl_pos.errors import InputError

_OPENERS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
# The UTF-32 marks come first, since one of them starts with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_DECLARATION = re.compile(
    rb"""<\?xml[^>]*\sencoding\s*=\s*["']([\w.:-]+)|<meta\s[^>]*charset\s*=\s*["']?([\w.:-]+)""",
    re.IGNORECASE,
)


class UndecodableError(InputError):
    """The bytes are not in the encoding that was tried."""


def read_text(path: Path, encoding: str | None = None) -> str:
    return decode(read_bytes(path), str(path), encoding)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_stream(stream: IO, name: str) -> str | bytes:
    """Return the rest of an open file, which is left open."""
    try:
        return stream.read()
    except UnicodeDecodeError as error:
        raise InputError(
            f"{name} is not {error.encoding}: open it as bytes, or with its own encoding"
        ) from None
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {name}: {error}") from None


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Decompress and decode a file's bytes.

    Line ends become "\\n". A byte-order mark, or clear UTF-8, outranks `encoding`.
    """
    try:
        data = unpacked(io.BytesIO(data), data, name).read()
    except DAMAGE as error:
        raise InputError(f"{name} is a damaged or cut-off archive: {error}") from None
    encoding = choose_encoding(name, data, encoding)
    try:
        return tidy(data.decode(encoding), name)
    except UnicodeDecodeError as error:
        raise undecodable(name, data, error, encoding) from None


def tidy(text: str, name: str) -> str:
    """Normalize the line ends, drop byte-order marks, and refuse a text with NULs."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError(f"{name} holds NUL bytes: it is not text, or it needs --encoding")
    # Files that were joined with `cat` keep a mark at the start of each part.
    text = text.removeprefix("\ufeff").replace("\n\ufeff", "\n")
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS


def unpacked(stream: IO[bytes], head: bytes, name: str) -> Any:
    """Wrap a stream in the decompressor that its first bytes call for, if any."""
    if head.startswith((b"PK\x03\x04", b"%PDF-", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{name} is a zip, PDF or Office file: unpack it, or save it as text")
    return next((open_(stream) for mark, open_ in _OPENERS.items() if re.match(mark, head)), stream)


def choose_encoding(name: str, data: bytes, encoding: str | None) -> str:
    """Choose by a byte-order mark, else clear UTF-8, else what the user or the file names."""
    marked = next((code for mark, code in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or _declared_encoding(data)
    if (
        encoding and not marked and _is_clearly_utf8(data)
    ):  # one of several files, saved another way
        encoding = "utf-8"
    if not encoding and data.isascii() and b"\x1b$" in data:
        raise UndecodableError(f"{name} seems to be ISO 2022: name it, as in --encoding iso2022_jp")
    encoding = marked or encoding or _unmarked_encoding(data)
    try:
        b"    ".decode(encoding, "replace")
    except (LookupError, UnicodeError):
        raise InputError(f"'{encoding}' is not a known text encoding") from None
    return encoding


def undecodable(
    name: str, data: bytes, error: UnicodeDecodeError, encoding: str, lines_before: int = 0
) -> UndecodableError:
    before = data[: error.start].decode(encoding, "replace")
    return UndecodableError(
        f"{name}, line {lines_before + len(f'{before}.'.splitlines())}: byte "
        f"0x{data[error.start]:02x} is not {encoding}. Name the file's encoding with --encoding, "
        "such as cp1252, latin-1 or shift_jis"
    )


def _declared_encoding(data: bytes) -> str | None:
    """Return the encoding that XML or HTML declares, unless it is stale and could not be so."""
    head = data[:4096].lstrip()
    if head.startswith(b"<") and (declared := _DECLARATION.search(head)):
        name = (declared[1] or declared[2]).decode()
        with suppress(LookupError, UnicodeError):
            if b"<?xml?>".decode(name) == "<?xml?>":
                # Web pages that say Latin-1 mean Windows' superset of it, as browsers know.
                is_web_latin = declared[2] and codecs.lookup(name).name == "iso8859-1"
                return "cp1252" if is_web_latin else name
    return None


def _is_clearly_utf8(data: bytes) -> bool:
    """Tell whether it is UTF-8 beyond ASCII, as text in a code page all but never is."""
    if data.isascii() or b"\0" in data:
        return False
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_encoding(data: bytes) -> str:
    """Guess UTF-16 from the zero bytes of its spaces and line ends, and else UTF-8."""
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if (
        len(data) % 2
        or max(even, odd) <= 4 * min(even, odd)
        or 20 * (even + odd) < len(data[:4096])
    ):
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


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
