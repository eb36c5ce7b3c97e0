"""A key for each tag."""

from collections.abc import Iterable
from string import ascii_lowercase, ascii_uppercase, digits

_UPOS = {
    "NOUN": "n", "VERB": "v", "ADJ": "j", "ADV": "r", "PRON": "o", "PROPN": "m", "DET": "d",
    "ADP": "p", "AUX": "a", "NUM": "u", "CCONJ": "c", "SCONJ": "s", "PART": "t", "INTJ": "i",
    "PUNCT": ".", "SYM": "y", "X": "x",
}  # fmt: skip
_KEYS = ascii_lowercase + digits + ".,;-=/[]" + ascii_uppercase


def keys_of(tags: Iterable[str]) -> dict[str, str]:
    """One of its own letters if that is free. A tag for which no key is left gets ""."""
    keys = {tag: _UPOS.get(tag, "") for tag in tags}
    for is_last_resort in (False, True):
        for tag in (tag for tag, key in keys.items() if not key):
            wanted = _KEYS if is_last_resort else tag.lower()
            keys[tag] = next(
                (key for key in wanted if key in _KEYS and key not in keys.values()), ""
            )
    return keys
