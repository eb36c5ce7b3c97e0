"""Summing out a discrete site that only plain terms tie to the layers, such as a word's tag set.

A *link* is a term f(k, v) of one entry k of a layer, and of one entry v of such a site. Which entry
that is can depend on k, as in allowed[word, tag]. Given the layers, the site's entries are
independent. So a move sums over them, with Z = sum_v prod f(k, v) for each entry, and the site is
drawn anew afterwards. In effect a set changes together with the tokens that use it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.rng import uniform
from ppl_pos.runtime.jit import Records, compiled, entry_point, inlined, wide

LINK = np.dtype([("entry", "u4"), ("width", "u4"), ("first_target", "u4"), ("first_log", "u4")])
"""Under k, it adds logs[first_log + k * width + v] to totals[targets[first_target + k] + v]."""

TOTAL = np.dtype([("log", "f8"), ("zeros", "i8")])
"""A product of terms. Those that are zero are counted, so that they can be taken out again."""

IMPOSSIBLE = -1e30


class LinkArrays(NamedTuple):
    """The links of a program, and their running products."""

    links: Records  # LINK, with equal ones side by side
    targets: NDArray[np.int32]
    logs: NDArray[np.float32]
    totals: Records  # TOTAL, for each value of each entry of the summed sites


@compiled
def add_links(
    links: LinkArrays, values: NDArray[np.int16], numbers: NDArray[np.int32], sign: int
) -> float:
    """Multiply the links in, or with the sign -1 divide them out. Returns the change in log Z."""
    change = 0.0
    for number in numbers:
        link: Any = links.links[number]
        first = wide(links.targets[link.first_target + values[link.entry]])
        change -= _log_sum(links.totals, first, wide(link.width))
        _multiply(links, values, link, sign)
        change += _log_sum(links.totals, first, wide(link.width))
    return change


@entry_point
def multiply_links(
    links: LinkArrays, values: NDArray[np.int16], numbers: NDArray[np.int32], sign: int
) -> None:
    """Multiply the links in or divide them out, without computing the change in log Z."""
    for number in numbers:
        _multiply(links, values, links.links[number], sign)


@inlined
def _multiply(links: LinkArrays, values: NDArray[np.int16], link: Any, sign: int) -> None:
    value = values[link.entry]
    target, first = links.targets[link.first_target + value], link.first_log + value * link.width
    for place in range(link.width):
        log, total = links.logs[first + place], links.totals[target + place]
        if log > IMPOSSIBLE:
            total.log += sign * log
        else:
            total.zeros += sign


@compiled
def score_links(
    links: LinkArrays, numbers: NDArray[np.int32], scores: NDArray[np.float32], count: int
) -> None:
    """Add to each value's score its rough change in log Z, with a maximum for each sum."""
    repeats = 0
    for place in range(len(numbers)):
        link, repeats = links.links[numbers[place]], repeats + 1
        following = links.links[numbers[min(place + 1, len(numbers) - 1)]]
        is_same = (
            following.first_log == link.first_log and following.first_target == link.first_target
        )
        if is_same and place + 1 < len(numbers):
            continue
        for value in range(count):
            target = links.targets[link.first_target + value]
            first = link.first_log + value * link.width
            before = after = IMPOSSIBLE
            for offset in range(link.width):
                total = links.totals[target + offset]
                if total.zeros == 0:
                    before = max(before, total.log)
                    after = max(after, total.log + repeats * links.logs[first + offset])
            scores[value] += after - before
        repeats = 0


@entry_point
def draw_summed(totals: Records, values: NDArray[np.int16], keep: bool, rng: NDArray) -> bool:
    """Draw each entry of a summed site. Tells whether all have a possible value.

    totals: [entries * values]. keep: whether to draw only those whose value is impossible.
    """
    width, are_possible = len(totals) // len(values), True
    for entry in range(len(values)):
        first = entry * width
        if keep and totals[first + values[entry]].zeros == 0:
            continue
        peak, total = _peak(totals, first, width), 0.0
        for value in range(width):
            log = totals[first + value].log - peak
            if totals[first + value].zeros == 0:
                weight = np.exp(log) if log else 1.0
                total += weight
                values[entry] = value if uniform(rng) * total <= weight else values[entry]
        are_possible &= totals[first + values[entry]].zeros == 0
    return are_possible


@inlined
def _log_sum(totals: Records, first: int, width: int) -> float:
    """Return an entry's log Z. If no value is possible it is finite, so a bad start can end."""
    peak, total = _peak(totals, first, width), 0.0
    for place in range(first, first + width):
        if totals[place].zeros == 0:
            total += np.exp(totals[place].log - peak)
    return peak + np.log(total) if total > 0.0 else -1e9


@inlined
def _peak(totals: Records, first: int, width: int) -> float:
    peak = IMPOSSIBLE
    for place in range(first, first + width):
        if totals[place].zeros == 0:
            peak = max(peak, totals[place].log)
    return peak
