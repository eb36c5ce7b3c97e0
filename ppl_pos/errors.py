"""The errors that a user can put right. The command line prints each as one line."""

from numbers import Integral


class InputError(ValueError):
    """Raised when a file, a corpus or a setting cannot be used as it is.

    Examples:
        >>> from ppl_pos import Corpus, InputError
        >>> try:
        ...     Corpus.from_sentences([])
        ... except InputError as error:
        ...     print(error)
        the corpus has no words
    """


class UnsupportedProgramError(InputError):
    """Raised when a program holds something that the kernel cannot sample.

    Examples:
        >>> import ppl_pos
        >>> try:
        ...     ppl_pos.fit([["a", "dog"]], 2, model=lambda corpus, num_tags: None, progress=False)
        ... except ppl_pos.UnsupportedProgramError:
        ...     print("this program draws no tags")
        this program draws no tags
    """


class MissingPyroError(InputError, ImportError):
    """Raised when something needs Pyro, and it is not installed."""

    def __init__(self, *_: object) -> None:  # unpickling passes the message again
        super().__init__("this needs Pyro: in a clone of ppl-pos, run pip install '.[pyro]'")


def checked_integer(name: str, value: object, least: int) -> int:
    """Return an option's value as an int, or refuse it if it is no 32-bit integer in range."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer from {least} up, not {value!r}")
    if int(value) >= 2**31:
        raise InputError(f"{name} is far too large, at {value!r}")
    return int(value)
