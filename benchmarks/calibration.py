"""Convergence and calibration on texts that `pyp-1hmm-lm` itself generated.

Each text is drawn with hyperparameters from their priors, and then fitted. If the sampler is right,
the rank of each true value among its posterior draws is uniform (Talts et al. 2018). A control
draws its texts with discounts that are smaller than those it records, so it should fail.

The generator shares no code with the package, and a sentence ends when it draws the boundary. Most
attempts are rejected, and each rejection draws the hyperparameters afresh. That leaves the
posterior as it is, because an attempt is judged by two things only:

- by its text: no word or sentence is empty, the whole alphabet occurs, its size is within bounds,
  and exchange clustering finds well-separated classes in it;
- by whether each word has one tag, which is what the type-level kernel conditions on. That is not
  asked for `pyp-hmm-lm`, whose kernel does not.

The default model also observes each word's shape, so it generates no text and has no such ranks.
It is fitted to the same texts for its verdict alone.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import count, islice, pairwise
from typing import NamedTuple

import numba
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import stats

import ppl_pos
from ppl_pos.catalogue import DEFAULT_MODEL, KERNELS, MODELS

LEVELS = ("trigram", "bigram", "unigram", "emission", "char_bigram", "char")
ALPHABET = "abcdefghijkl"
END, SYMBOLS = len(ALPHABET), np.frombuffer(f"{ALPHABET} ".encode(), np.uint8)
TAGS, SENTENCES = 3, 100
SHORTEST_TEXT, LONGEST_TEXT = 500, 2000  # with the boundaries
FEWEST_WORDS, LONGEST_WORD = 30, 40
LEAST_GAIN = 0.1  # bits a token, from the last of the classes
RANKED_DRAWS = 19  # far enough apart to be nearly independent
CONTROL = 0.6  # what its discounts are multiplied by

Text = list[list[str]]


class Drawn(NamedTuple):
    text: Text
    tags: NDArray  # of the tokens
    truth: dict[str, float]  # by the name of the site


@numba.njit
def serve(rng: Generator, counts: NDArray, chain: tuple, parameters: NDArray) -> int:
    """A draw from a chain of Chinese restaurants, each backing off to the next.

    counts: [restaurants, dishes, 2] customers and tables. parameters: [chain, 2].
    """
    dish, depth = -1, 0
    while dish < 0 and depth < len(chain):
        dishes, (discount, concentration) = counts[chain[depth]], parameters[depth]
        mass = rng.random() * (dishes[:, 0].sum() + concentration)
        for candidate in range(len(dishes)):
            mass -= dishes[candidate, 0] - discount * dishes[candidate, 1]
            if mass < 0:
                dish = candidate
                dishes[dish, 0] += 1
                break
        depth += dish < 0
    if dish < 0:
        dish = int(rng.random() * counts.shape[1])
    for opened in range(depth):
        counts[chain[opened], dish] += 1
    return dish


@numba.njit
def draw_tags(rng: Generator, parameters: NDArray) -> NDArray:
    """The tags, with the boundary TAGS after each sentence; or none, if they are rejected."""
    size = TAGS + 1
    counts, tags = np.zeros((size * size + size + 1, size, 2)), np.empty(LONGEST_TEXT, np.int64)
    first, second, sentences = TAGS, TAGS, 0
    for place in range(LONGEST_TEXT):
        chain = (1 + size + first * size + second, 1 + second, 0)
        tags[place] = tag = serve(rng, counts, chain, parameters)
        if tag == second == TAGS:
            break
        first, second = (TAGS, TAGS) if tag == TAGS else (second, tag)
        sentences += tag == TAGS
        if sentences == SENTENCES:
            return tags[: place + 1 if place >= SHORTEST_TEXT else 0]
    return tags[:0]


@numba.njit
def draw_words(rng: Generator, parameters: NDArray) -> tuple[NDArray, NDArray]:
    """One tag's words, up to the first that is empty or too long, which no text may reach.

    Returns the table of each, and [tables, LONGEST_WORD + 1] their letters, padded with END.
    """
    (discount, concentration), counts = parameters[0], np.zeros((END + 2, END + 1, 2))
    letters = np.full((LONGEST_TEXT, LONGEST_WORD + 1), END, np.int8)
    tables, customers, opened = np.empty(LONGEST_TEXT, np.int64), np.zeros(LONGEST_TEXT), 0
    for token in range(LONGEST_TEXT):
        mass, table = rng.random() * (token + concentration), 0
        while table < opened and mass >= customers[table] - discount:
            mass, table = mass - (customers[table] - discount), table + 1
        if table == opened:
            letter = END
            for place in range(LONGEST_WORD + 1):
                letters[table, place] = letter = serve(rng, counts, (1 + letter, 0), parameters[1:])
                if letter == END:
                    break
            if letters[table, 0] == END or letter != END:
                return tables[:token], letters[:opened]
            opened += 1
        tables[token] = table
        customers[table] += 1
    return tables, letters[:opened]


def from_prior(rng: Generator) -> NDArray:
    """Draw a discount and a concentration for each level: [3 levels, 2]."""
    return np.column_stack([rng.random(3), rng.gamma(10, 1 / 10, 3)])


def attempt(rng: Generator, one_tag: bool, scale: float) -> Drawn | None:
    """The tags and each tag's supply of words are independent, so each is first redrawn alone."""
    while True:
        of_words = from_prior(rng)
        supplies = [draw_words(rng, of_words * [scale, 1]) for _ in range(TAGS)]
        if sum(len(letters) for _, letters in supplies) >= FEWEST_WORDS:
            break
    while True:
        of_tags = from_prior(rng)
        if len(stream := draw_tags(rng, of_tags * [scale, 1])):
            break
    tags = stream[stream != TAGS]
    words = np.empty(len(tags), object)
    for tag, (tables, letters) in enumerate(supplies):
        if len(tables) < (needed := np.count_nonzero(tags == tag)):
            return None
        spelled = [row.tobytes().decode().rstrip() for row in SYMBOLS[letters]]
        words[tags == tag] = [spelled[table] for table in tables[:needed]]
    vocabulary = set(words)
    if len(vocabulary) < FEWEST_WORDS or set("".join(vocabulary)) != set(ALPHABET):
        return None
    if one_tag and len(set(zip(words, tags, strict=True))) > len(vocabulary):
        return None
    ends = np.flatnonzero(stream == TAGS) - np.arange(SENTENCES)
    text = [words[start:end].tolist() for start, end in pairwise([0, *ends])]
    sites = [f"{level}_{kind}" for level in LEVELS for kind in ("discount", "concentration")]
    truth = dict(zip(sites, np.vstack([of_tags, of_words]).ravel(), strict=True))
    return Drawn(text, tags, truth) if is_well_separated(text) else None


def is_well_separated(text: Text) -> bool:
    """Judge the classes by the text alone, since using the true tags would change the posterior."""
    words = [word for sentence in text for word in sentence]
    by_chance = len(set(words)) / len(words)  # choosing a word's class can gain about a bit
    return information(text, TAGS) - information(text, TAGS - 1) >= LEAST_GAIN + by_chance


def information(text: Text, num_classes: int) -> float:
    """The bits that a word's class gives about the next one's, under exchange clustering."""
    classes = ppl_pos.fit(text, num_classes, model="exchange", chains=1, progress=False).classes
    stream = np.insert(classes, np.cumsum([0, *map(len, text)]), num_classes)
    pairs, entropy = stats.contingency.crosstab(stream[:-1], stream[1:]).count, stats.entropy
    shared = entropy(pairs.sum(axis=0)) + entropy(pairs.sum(axis=1)) - entropy(pairs.ravel())
    return shared / np.log(2)


def texts(seed: int, one_tag: bool = True, scale: float = 1.0) -> Iterator[Drawn]:
    rng = np.random.default_rng(seed)
    return filter(None, (attempt(rng, one_tag, scale) for _ in count()))


def ranks(run: ppl_pos.Run, truth: dict[str, float]) -> dict[str, int]:
    """Return each true value's rank among its posterior draws, from 0 to RANKED_DRAWS."""
    result = {}
    for site, value in truth.items():
        draws = run.posterior["posterior"][site].to_numpy().ravel()
        thinned = draws[np.linspace(0, len(draws) - 1, RANKED_DRAWS).round().astype(int)]
        result[site] = int(np.sum(thinned < value))
    return result


def uniformity(sample: NDArray) -> float:
    """The p-value of a chi-squared test on five equal bins of the ranks."""
    return stats.chisquare(np.bincount(sample * 5 // (RANKED_DRAWS + 1), minlength=5)).pvalue


def measure(title: str, model: str, drawn: list[Drawn], ranked: bool = True) -> None:
    verdicts, rows = Counter[str](), []
    for seed, generated in enumerate(drawn):
        run = ppl_pos.fit(generated.text, TAGS, model=model, seed=seed, progress=False)
        verdicts[run.verdict.partition("\n")[0]] += 1
        rows.append(ranks(run, generated.truth))
    print(f"\n{title}: {model} on {len(drawn)} texts\n")
    for headline, number in verdicts.most_common():
        print(f"{number / len(drawn):4.0%}  {headline}")
    if ranked and rows:
        print(
            "\n| Site | Mean rank, of 1 | Within the 90% interval | p of uniform ranks |\n"
            "|---|---|---|---|"
        )
        for site in rows[0]:
            own_ranks = np.array([row[site] for row in rows])
            inside = np.mean((own_ranks > 0) & (own_ranks < RANKED_DRAWS))
            mean = own_ranks.mean() / RANKED_DRAWS
            print(f"| {site} | {mean:.2f} | {inside:.0%} | {uniformity(own_ranks):.2g} |")
    sys.stdout.flush()  # the next part takes minutes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--model", choices=["pyp-1hmm-lm", "pyp-hmm-lm"], default="pyp-1hmm-lm")
    parser.add_argument("--texts", type=int, default=100, help="whose ranks should be uniform")
    parser.add_argument("--controls", type=int, default=30, help="texts that should fail")
    parser.add_argument("--defaults", type=int, default=30, help="texts for the default model")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    one_tag = KERNELS[str(MODELS[given.model].kernel)].one_tag_per_word
    drawn = list(islice(texts(given.seed, one_tag), max(given.texts, given.defaults)))
    measure("Drawn from the model", given.model, drawn[: given.texts])
    measure("The default model", DEFAULT_MODEL, drawn[: given.defaults], ranked=False)
    controls = list(islice(texts(given.seed, one_tag, CONTROL), given.controls))
    measure(f"Control, drawn with {CONTROL} times the discounts", given.model, controls)


if __name__ == "__main__":
    main()
