"""A fitted measure on disk: its hierarchy as JSON, and its counts as arrays."""

import sys
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.inference.collapsed.core.customers import MAX_LAG
from ppl_pos.inference.collapsed.structure import Level
from ppl_pos.measures.context import COVARIATE, MARK, OUTCOME, TAG, Context
from ppl_pos.measures.declaring import checked_measure
from ppl_pos.measures.hierarchy import (
    DishCounts,
    Measure,
    Outcome,
    PitmanYor,
    Spelled,
    Uniform,
    spelled_by,
    uniform_chars,
    uniform_tags,
)
from ppl_pos.runtime.checks import Finite, checked_array, checked_entry, require

Given: TypeAlias = list[tuple[str, int]]


def describe_measure(measure: Measure, arrays: dict[str, Any]) -> dict[str, Any]:
    """Describe a measure and its bases as JSON, and add their counts to `arrays`."""
    if isinstance(measure, Spelled):
        characters = describe_measure(measure.characters, arrays)
        return {"spelled_by": characters, "reverse": measure.reverse}
    if not isinstance(measure, PitmanYor):
        return {"uniform": measure.over}
    assert measure.counts is not None
    keys, customers, tables = measure.counts
    array = f"counts_{len(arrays)}"
    arrays[array] = np.stack(
        [*(keys[part] for part in (*measure.given, OUTCOME)), customers, tables]
    )
    return {
        "name": measure.name,
        "given": [[part.sequence, part.offset] for part in measure.given],
        "discount": np.asarray(measure.discount).tolist(),
        "concentration": np.asarray(measure.concentration).tolist(),
        **({"per": [measure.per.sequence, measure.per.offset]} if measure.per else {}),
        "counts": array,
        "base": describe_measure(measure.base, arrays),
    }


def read_measure(
    description: dict[str, Any], arrays: dict[str, Any], words: Uniform, num_tags: int
) -> Any:
    """Rebuild a measure through a program's own checks, which refuse what none could declare.

    words: the uniform distribution over the words, or values, that it may draw.
    """
    entry = partial(checked_entry, description)
    if "uniform" in description:
        over = entry("uniform", Outcome)
        if over == "characters":
            require(words.corpus, "it spells values that have no spelling")
            return uniform_chars(words.corpus)  # type: ignore[arg-type]
        return uniform_tags(num_tags) if over == "tags" else words
    if "spelled_by" in description:
        characters = read_measure(entry("spelled_by", dict), arrays, words, num_tags)
        return spelled_by(characters, reverse=entry("reverse", bool))
    per = entry("per", tuple[str, int], None)
    base = read_measure(entry("base", dict), arrays, words, num_tags)
    a, b = (
        np.array(entry(key, list[Finite])) if per else entry(key, Finite)
        for key in ("discount", "concentration")
    )
    measure = declare(
        entry("name", str), base, entry("given", Given), (a, b), per and Context(*per)
    )
    check_hyperparameters(measure.pairs)
    if measure.per and measure.per.sequence == TAG.name:
        needed = num_tags + (measure.per != TAG[0])
        require(measure.num_strata == needed, f"'{measure.name}' lacks some tag's hyperparameters")
    counts = _read_counts(measure, arrays, entry("counts", str), words.size, num_tags)
    return replace(measure, counts=counts)


def declare(
    name: str,
    base: Measure,
    given: Given,
    hyperparameters: tuple[Any, Any],
    per: Context | None = None,
) -> PitmanYor:
    """Declare one level of a saved measure, and refuse one that is no part of an HMM."""
    contexts = tuple(Context(*part) for part in given)
    measure = checked_measure(name, base, contexts, per, lambda: hyperparameters)
    lags = range(-MAX_LAG, 0) if measure.over == "tags" else (-1, 0)
    is_plain = all(context.offset in lags for context in contexts if context.sequence == TAG.name)
    has_covariates = any(context.sequence == COVARIATE.name for context in contexts)
    require(
        is_plain and not (has_covariates and measure.over == "tags"),
        f"'{name}' is no part of an HMM",
    )
    require(per in (None, *contexts), f"'{name}' is not given what its hyperparameters are for")
    require(measure.given == contexts, f"the contexts of '{name}' are out of order")
    return measure


def levels_of(measure: PitmanYor) -> tuple[Level, ...]:
    return tuple(map(Level.of, measure.chain))


def check_hyperparameters(hyperparameters: NDArray) -> None:
    """Refuse [..., 2] discounts and concentrations that are out of range."""
    discounts, concentrations = hyperparameters[..., 0], hyperparameters[..., 1]
    require(
        np.all((discounts >= 0) & (discounts < 1) & (concentrations > 0)),
        "a discount or a concentration is out of range",
    )


def check_customers(measure: Any, *events: int) -> None:
    """Check that each table is a customer one level down, or a word that is spelled once.

    events: how many draws it can have seen.
    """
    fault = f"the counts of '{measure.name}' do not add up"
    require(measure.counts.customers.sum() in events, fault)
    for upper, lower in pairwise(measure.hierarchy):
        keys, customers, _ = lower.counts
        seated = customers if upper.over == lower.over else customers[keys[OUTCOME] == MARK]
        require(seated.sum() == upper.counts.tables.sum(), fault)
        if upper.over != lower.over:
            lengths = np.array(list(map(len, upper.uniform.corpus.vocabulary)))
            letters = lengths[upper.counts.keys[OUTCOME]] @ upper.counts.tables
            require(customers.sum() == letters + seated.sum(), fault)


def _read_counts(
    measure: PitmanYor, arrays: dict[str, Any], name: str, num_words: int, num_tags: int
) -> DishCounts:
    parts = (*measure.given, OUTCOME)
    rows = checked_array(arrays, name, np.int64, (len(parts) + 2, None), MARK, 2**53)
    *keys, customers, tables = rows
    ranges = {"TAG": (0, num_tags - (measure.over != "tags")), "CHAR": (MARK, sys.maxunicode)}
    ranges["COVARIATE"] = (0, 2**31)
    outcomes = {"tags": ranges["TAG"], "characters": ranges["CHAR"], "words": (0, num_words - 1)}
    for part, key in zip(parts, keys, strict=True):
        least, most = outcomes[measure.over] if part == OUTCOME else ranges[part.sequence]
        least = MARK if (measure.over, part) == ("words", TAG[-1]) else least
        checked_array({name: key}, name, np.int64, (None,), least, most)
    require(np.all((tables > 0) & (tables <= customers)), f"'{name}' has impossible tables")
    require(np.diff(rows[:-2, np.lexsort(keys)]).any(axis=0).all(), f"'{name}' has a dish twice")
    return DishCounts(dict(zip(parts, keys, strict=True)), customers, tables)
