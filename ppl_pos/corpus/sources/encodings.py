"""From the bytes of a file to text: compression, encoding and line endings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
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
