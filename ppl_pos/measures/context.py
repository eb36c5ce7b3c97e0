"""What a measure can be conditioned on: `TAG[0]`, `TAG[-1]`, `CHAR[-1]` and so on."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Context:
    """One tag or character, by its offset from the one at hand."""

    sequence: str
    offset: int

    def __repr__(self) -> str:
        return f"{self.sequence}[{self.offset}]"


@dataclass(frozen=True)
class _Sequence:
    name: str

    def __getitem__(self, offset: int) -> Context:
        return Context(self.name, offset)

    __iter__ = None  # or Python would index it for ever

    def __repr__(self) -> str:
        return self.name


TAG = _Sequence("TAG")
"""TAG[0] is the current token's tag, TAG[-1] the one before."""

CHAR = _Sequence("CHAR")
"""CHAR[-1] is the character before the one being spelled, or a start mark."""

OUTCOME = Context("OUTCOME", 0)
"""What a measure draws, where it is listed beside its context."""

MARK = -1
"""The start and the end of a word, where characters are listed as code points."""
