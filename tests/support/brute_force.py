"""Exact posteriors of tiny corpora by enumeration. It shares no code with the package.

A model is written out as chains of levels. Each tagging gives a bag of draws for each chain, and
the probability of a bag is summed over the number of tables of every dish, with generalized
Stirling numbers. Hyperparameters can be arrays of prior draws, which are then averaged over.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

EDGE = "#"


@dataclass
class Level:
    given: tuple[str, ...]  # among t3 t2 t1 (earlier tags), t0 (the tag), c2 c1 (characters)
    discount: object = 0.5
    concentration: object = 1.0
    per: str | None = None  # if so, the two are indexed by the value of this context

    def at(self, context):
        pair = (self.discount, self.concentration)
        return [own[dict(context)[self.per]] for own in pair] if self.per else pair


@dataclass
class Model:
    transitions: list[Level]
    emissions: list[Level]
    characters: list[Level] = ()
    reverse: bool = False
    features: list[tuple[Callable, list[Level]]] = ()


def paper_model(spelling, order=3, discount=0.5, concentration=1.0):
    def levels(*givens):
        return [Level(given, discount, concentration) for given in givens]

    return Model(
        levels(*[("t2", "t1"), ("t1",), ()][3 - order :]),
        levels(("t0",)),
        levels(("t0", "c1"), ("t0",)) if spelling else (),
    )


def stirling(customers, tables, discount):
    if tables == 0 or tables > customers:
        return float(customers == tables)
    joined = (customers - 1 - discount * tables) * stirling(customers - 1, tables, discount)
    return stirling(customers - 1, tables - 1, discount) + joined


def rising(start, step, terms):
    return math.prod(start + index * step for index in range(terms))


def bag_probability(bag, levels, base, known):
    """bag: {(context as sorted pairs, outcome): count}. base: a function of what reaches it.

    known: the results so far for this model and text. Many seatings send down the same bag.
    """
    if not levels:
        return base(bag)
    level, dishes = levels[0], Counter()
    for (context, outcome), count in bag.items():
        dishes[tuple(pair for pair in context if pair[0] in level.given), outcome] += count
    if (key := (id(level), frozenset(dishes.items()))) in known:
        return known[key]
    total = 0.0
    for tables in product(*(range(1, count + 1) for count in dishes.values())):
        seated, weight = dict(zip(dishes, tables, strict=True)), 1.0
        customers_in, tables_in = Counter(), Counter()
        for dish, count in dishes.items():
            weight = weight * stirling(count, seated[dish], level.at(dish[0])[0])
            customers_in[dish[0]] += count
            tables_in[dish[0]] += seated[dish]
        for context, count in customers_in.items():
            discount, concentration = level.at(context)
            weight = weight * rising(concentration, discount, tables_in[context])
            weight = weight / rising(concentration, 1, count)
        total = total + weight * bag_probability(seated, levels[1:], base, known)
    known[key] = total
    return total


def uniform(size):
    return lambda bag: float(size) ** -sum(bag.values())


def sequence_probability(levels, sentences, tags, num_tags, known):
    ngrams, remaining = Counter(), iter(tags)
    for sentence in sentences:
        padded = [EDGE] * 3 + [next(remaining) for _ in sentence] + [EDGE]
        for t3, t2, t1, tag in zip(padded, padded[1:], padded[2:], padded[3:], strict=False):
            ngrams[(("t3", t3), ("t2", t2), ("t1", t1)), tag] += 1
    return bag_probability(ngrams, levels, uniform(num_tags + 1), known)


def draws_probability(values, levels, base, known, **contexts):
    """contexts: for each name, its value at each draw."""
    pairs = [tuple((name, own[i]) for name, own in contexts.items()) for i in range(len(values))]
    return bag_probability(Counter(zip(pairs, values, strict=True)), levels, base, known)


def spelling(levels, words, known, reverse=False):
    """The base that spells, in the alphabet of these words."""

    def spelled(bag):
        letters = Counter()
        for (context, word), count in bag.items():
            padded = [EDGE, EDGE, *(word[::-1] if reverse else word), EDGE]
            for c2, c1, letter in zip(padded, padded[1:], padded[2:], strict=False):
                letters[(*context, ("c2", c2), ("c1", c1)), letter] += count
        return bag_probability(letters, levels, uniform(len(set("".join(words))) + 1), known)

    return spelled


def joint_probability(model, sentences, tags, num_tags, known=None):
    """p(tags, words | hyperparameters)."""
    known = {} if known is None else known
    words = [word for sentence in sentences for word in sentence]

    def emitted(values, levels, base):
        return draws_probability(values, levels, base or uniform(len(set(values))), known, t0=tags)

    spelled = spelling(model.characters, words, known, model.reverse) if model.characters else None
    result = sequence_probability(model.transitions, sentences, tags, num_tags, known)
    result = result * emitted(words, model.emissions, spelled)
    for function, levels in model.features:
        result = result * emitted([function(word) for word in words], levels, None)
    return result


def partition(tags):
    """The tags, renamed in order of first appearance."""
    names = {}
    return "".join(str(names.setdefault(tag, len(names))) for tag in tags)


def taggings(sentences, num_tags, one_tag_per_word):
    words = [word for sentence in sentences for word in sentence]
    for tags in product(range(num_tags), repeat=len(words)):
        if not one_tag_per_word or len(set(zip(words, tags, strict=True))) == len(set(words)):
            yield tags


def posterior(model, sentences, num_tags, one_tag_per_word):
    """The probability of each partition, and the posterior weight of each prior draw."""
    copies = Counter(map(partition, taggings(sentences, num_tags, one_tag_per_word)))
    known = {}
    joint = {
        key: count * joint_probability(model, sentences, key, num_tags, known)
        for key, count in copies.items()
    }
    evidence = sum(joint.values())
    partitions = {key: np.sum(value) / np.sum(evidence) for key, value in joint.items()}
    return partitions, evidence / np.sum(evidence)


def total_variation(draws, exact, key=partition):
    sampled = defaultdict(float)
    for tags, count in zip(*np.unique(np.asarray(draws), axis=0, return_counts=True), strict=True):
        sampled[key(tags.tolist())] += count / len(draws)
    return sum(abs(sampled[name] - exact.get(name, 0.0)) for name in {*sampled, *exact}) / 2
