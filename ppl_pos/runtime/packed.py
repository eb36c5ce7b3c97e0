"""Storing millions of short strings, without a Python object for each."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

_IN_BLOCK = 2**12  # strings that are joined into one
_FEW = 2**16  # fewer strings than this stay a tuple, which is quicker to index


class _Packed(Sequence[str]):
    """A sequence of strings, stored in blocks, each joined by a character that it lacks."""

    def __init__(self, strings: Iterator[str]) -> None:
        self._blocks, self._length = list[tuple[bytes, str]](), 0
        self._opened: tuple[int, list[str]] = -1, []
        while block := list(islice(strings, _IN_BLOCK)):
            text = "".join(block)
            mark = next(mark for code in range(len(text) + 1) if (mark := chr(code)) not in text)
            self._blocks.append((mark.join(block).encode(errors="surrogatepass"), mark))
            self._length += len(block)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(map(self._open, range(len(self._blocks))))

    def __getitem__(self, index: Any) -> Any:
        """Return one string. The last block read is cached, so ascending indices are quick."""
        block, place = divmod(range(self._length)[index], _IN_BLOCK)
        if (opened := self._opened)[0] != block:
            opened = self._opened = block, self._open(block)
        return opened[1][place]

    def _open(self, block: int) -> list[str]:
        text, mark = self._blocks[block]
        return text.decode(errors="surrogatepass").split(mark)


def packed(strings: Iterable[str]) -> Sequence[str]:
    """Return a few strings as a tuple, and many in a fifth of a tuple's memory."""
    rest = iter(strings)
    first = tuple(islice(rest, _FEW))
    return first if len(first) < _FEW else _Packed(chain(first, rest))
