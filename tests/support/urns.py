"""The probability of draws from any web of Pitman-Yor measures, with no code of the package.

Customers come one at a time, and each way of seating them is followed. A draw is a measure, a dict
of contexts, and an outcome. Here a measure is given the names of contexts.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np

EDGE = "#"


@dataclass(eq=False)
class Urn:
    base: object  # or the number of outcomes of a uniform one, or the name of a context to repeat
    given: tuple = ()
    discount: object = 0.5
    concentration: object = 1.0
    per: str | None = None


@dataclass(eq=False)
class Mixed:
    components: list
    weights: list


@dataclass(eq=False)
class Letters:
    """Its measure can be given "c1" and "c2", the letters before."""

    measure: Urn
    reverse: bool = False


def probability(draws):
    """Draws are exchangeable, so they are sorted for the cache."""
    listed = ((measure, tuple(sorted(context.items())), x) for measure, context, x in draws)
    return _probability(tuple(sorted(listed, key=lambda draw: (id(draw[0]), repr(draw[1:])))))


@cache
def _probability(draws):
    return sum(seatings_of(draws).values())


def seatings_of(draws):
    seatings = {frozenset(): 1.0}
    for measure, context, outcome in draws:
        seatings = _after(seatings, measure, dict(context), outcome)
    return seatings


def mean_probability(seating, measure, context, outcome):
    """Under the mean of each measure given the seating, so that no draw changes the next."""
    if isinstance(measure, int | str):
        return 1 / measure if isinstance(measure, int) else float(context[measure] == outcome)
    if isinstance(measure, Letters):
        each = (mean_probability(seating, measure.measure, context, x) for x in (*outcome, EDGE))
        return np.prod(list(each))
    if isinstance(measure, Mixed):
        each = [mean_probability(seating, own, context, outcome) for own in measure.components]
        return np.dot(measure.weights, each)
    restaurant = measure, tuple(context[name] for name in measure.given)
    a, b, (n, t) = (
        measure.discount,
        measure.concentration,
        dict(seating).get((*restaurant, outcome), (0, 0)),
    )
    total, tables = (sum(x[i] for key, x in seating if key[:2] == restaurant) for i in (0, 1))
    base = mean_probability(seating, measure.base, context, outcome)
    return (n - a * t + (b + a * tables) * base) / (total + b)


def _after(seatings, measure, context, outcome):
    """A seating is a set of ((measure, restaurant, dish), (customers, tables))."""
    if isinstance(measure, int | str):
        chance = 1 / measure if isinstance(measure, int) else float(context[measure] == outcome)
        return {seating: weight * chance for seating, weight in seatings.items() if chance}
    if isinstance(measure, Letters):
        padded = [EDGE, EDGE, *(outcome[::-1] if measure.reverse else outcome), EDGE]
        for c2, c1, letter in zip(padded, padded[1:], padded[2:], strict=False):
            seatings = _after(seatings, measure.measure, context | {"c2": c2, "c1": c1}, letter)
        return seatings
    result = defaultdict(float)
    if isinstance(measure, Mixed):
        for component, share in zip(measure.components, measure.weights, strict=True):
            for seating, weight in _after(seatings, component, context, outcome).items():
                result[seating] += share * weight
        return result
    a, b = measure.discount, measure.concentration
    a, b = (a[context[measure.per]], b[context[measure.per]]) if measure.per else (a, b)
    restaurant, opened = (measure, tuple(context[name] for name in measure.given)), {}
    for seating, weight in seatings.items():
        counts, dish = dict(seating), (*restaurant, outcome)
        n, t = counts.get(dish, (0, 0))
        total, tables = (sum(x[i] for key, x in seating if key[:2] == restaurant) for i in (0, 1))
        if n:
            joined = frozenset((counts | {dish: (n + 1, t)}).items())
            result[joined] += weight * (n - a * t) / (total + b)
        new = frozenset((counts | {dish: (n + 1, t + 1)}).items())
        opened[new] = weight * (b + a * tables) / (total + b)
    for seating, weight in _after(opened, measure.base, context, outcome).items():
        result[seating] += weight
    return result


def draws(measure, outcomes, **contexts):
    return [
        (measure, {n: x[i] for n, x in contexts.items()}, own) for i, own in enumerate(outcomes)
    ]


def neighbours(values, lengths, offset, closing=False):
    """With `closing`, also those of the boundary after each sentence, in their places."""
    result, rest = [], list(values)
    for length in lengths:
        own, rest = rest[:length], rest[length:]
        places = (place + offset for place in range(length + closing))
        result += [own[place] if 0 <= place < length else EDGE for place in places]
    return result


def closed(values, lengths):
    """A boundary has the covariates of its sentence's last token."""
    return np.insert(
        np.array(values, object), ends := np.cumsum(lengths), [values[e - 1] for e in ends]
    )


def transitions(measure, tags, lengths, **contexts):
    """They have the contexts "t1" and "t2", besides those that are given with their boundaries."""
    earlier = {f"t{lag}": neighbours(tags, lengths, -lag, closing=True) for lag in (1, 2)}
    return draws(measure, neighbours(tags, lengths, 0, closing=True), **earlier, **contexts)


def posterior(joint, **sites):
    """sites: the number of entries and of values of each. The keys are their values, joined."""
    each = [product(range(values), repeat=entries) for entries, values in sites.values()]
    weights = {sum(own, ()): joint(*own) for own in product(*each)}
    total = sum(weights.values())
    return {key: weight / total for key, weight in weights.items() if weight > 0}


def has_one_tag(words, tags):
    return len(set(zip(words, tags, strict=True))) == len(set(words))


def assert_follows(samples, exact, *sites, batches=20):
    """Compare the distribution of each pair of entries, in Monte Carlo errors by batch means."""
    parts = [np.reshape(samples[name], (len(samples[name]), -1)).astype(int) for name in sites]
    found, keys = np.hstack(parts), np.array(list(exact))
    assert {*map(tuple, found.tolist())} <= exact.keys()
    site_of_entry = np.repeat(np.arange(len(parts)), [own.shape[1] for own in parts])
    for site in range(len(parts)):  # where two labels are alike, a chain need not switch them
        mirrored = map(tuple, (keys ^ (site_of_entry == site)).tolist())
        if np.allclose([exact.get(own, -1) for own in mirrored], list(exact.values()), atol=0):
            found[np.arange(len(found)) >> site & 1 == 1] ^= site_of_entry == site
    size = keys.max() + 1
    for pair in combinations(range(keys.shape[1]), 2):
        truth = np.bincount(keys[:, pair] @ [size, 1], list(exact.values()), size**2)
        each = np.split(found[:, pair] @ [size, 1], batches)
        shares = np.array([np.bincount(own, minlength=size**2) / len(own) for own in each])
        error = np.maximum(shares.std(axis=0, ddof=1) / batches**0.5, np.sqrt(truth / len(found)))
        assert error.max() < 0.035, "the chain mixes too slowly to tell"
        assert np.all(abs(shares.mean(axis=0) - truth) <= 4.5 * error), pair
