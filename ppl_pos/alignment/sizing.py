"""Estimating the memory of a fit from its numbered text, before anything large is built."""

from ppl_pos.alignment.pairs import Sides
from ppl_pos.runtime.memory import check_room, has_room

_BYTES_TO_RUN = 0.15e9  # compiled code, and blocks of work
_BYTES_TO_SCREEN = 330  # for each pair of words that meet in a part of the text
_BYTES_AN_OUTCOME, _BYTES_WITH_FEATURES = 200, 360
_BYTES_TO_LINK, _BYTES_A_CHARACTER = 0.2e9, 3  # with the numbered text and its links


def check_screened(sides: Sides, most_pairs: int, has_features: bool) -> float:
    """Refuse a screened fit that memory cannot hold, and return the bytes that it needs."""
    parts = sides.parts()
    met = sides.part(parts[0])[0].cooccurrences().nnz
    fitting = _bytes_to_fit(sides, min(most_pairs, met * len(parts)), has_features)
    remedy = "Train on a part of the text with --out, and align all of it with --run"
    return check_room(max(_BYTES_TO_RUN + _BYTES_TO_SCREEN * met, fitting), remedy)


def check_unscreened(sides: Sides, has_features: bool) -> float:
    """Refuse an unscreened fit that memory cannot hold, and return the bytes that it needs.

    Counting all pairs is slow, so it stops and extrapolates once the first lines have too many.
    """
    total, lines, needed = len(sides.source.lengths), 0, 0.0
    while lines < total and has_room(needed):
        lines = min(2 * lines or sides.parts()[0].stop, total)
        met = sides.part(slice(0, lines))[0].cooccurrences().nnz
        needed = _bytes_to_fit(sides, met, has_features)
    needed = _bytes_to_fit(sides, met * total / lines, has_features)
    return check_room(needed, "Use --screen, or train on fewer lines")


def check_linking(characters: int) -> None:
    """Refuse a text whose links memory cannot hold."""
    remedy = "Align a part of the text at a time with --run"
    check_room(_BYTES_TO_LINK + _BYTES_A_CHARACTER * characters, remedy)


def _bytes_to_fit(sides: Sides, pairs: float, has_features: bool) -> float:
    """Estimate the memory of a fit with this many pairs.

    Each direction has an outcome for each pair, each word without a link, and each rest.
    """
    outcomes = 2 * (pairs + sum(len(side.forms) for side in sides))
    return _BYTES_TO_RUN + outcomes * (_BYTES_WITH_FEATURES if has_features else _BYTES_AN_OUTCOME)
