"""A `FinalDraw` on disk: each measure's hierarchy as JSON, and its counts as arrays.

All that the compiled core would trust is checked on reading. See docs/reference/runs.md.
"""

import sys
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.inference.collapsed.core.customers import MAX_LAG
from ppl_pos.inference.collapsed.structure import (
    Level,
    Measures,
    Observation,
    SpellingModel,
    Structure,
)
from ppl_pos.measures.context import COVARIATE, MARK, OUTCOME, TAG, Context, Covariate
from ppl_pos.measures.declaring import checked_measure
from ppl_pos.measures.hierarchy import (
    DishCounts,
    Measure,
    Outcome,
    PitmanYor,
    Spelled,
    Uniform,
    require_random,
    spelled_by,
    uniform_chars,
    uniform_tags,
    uniform_words,
)
from ppl_pos.runs.fitted.final_draw import ChainEnd, FinalDraw
from ppl_pos.runs.fitted.unseen_file import describe_function, read_function
from ppl_pos.runtime.arrays import is_counting
from ppl_pos.runtime.checks import (
    LARGE,
    Finite,
    Natural,
    Positive,
    checked_array,
    checked_entry,
    require,
)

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
    check_hyperparameters(measure.hyperparameters)
    if measure.per and measure.per.sequence == TAG.name:
        needed = num_tags + (measure.per != TAG[0])
        require(
            measure.num_hyper_groups == needed, f"'{measure.name}' lacks some tag's hyperparameters"
        )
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


def describe_final_draw(final: FinalDraw, arrays: dict[str, Any]) -> dict[str, Any]:
    """Describe a final draw as JSON, and add its numbers to `arrays`."""
    structure, (transitions, emissions, _) = final.structure, final.measures
    nothing = np.empty((len(final.ends), final.num_draws, 0, 2), np.float32)
    arrays["hyperparameters"] = np.concatenate([nothing, *final.hyperparameters.values()], axis=2)
    arrays["chain_numbers"] = np.stack([end.numbers for end in final.ends])
    arrays |= {f"parent_{index}": value for index, value in enumerate(final.parents.values())}
    if structure.ties is not None:
        arrays["ties"] = structure.ties
    for chain, end in enumerate(final.ends):
        _describe_table(end.table, f"table_of_tags_{chain}", arrays)
    for number in final.ends[0].layers:
        arrays[f"layer_{number}"] = np.stack([end.layers[number] for end in final.ends])
    measures = (None, *final.measures.features)
    return {
        "transitions": describe_measure(transitions, arrays),
        "emissions": describe_measure(emissions, arrays),
        "sites": {
            "has_transitions": bool(structure.transitions),
            "observed": [
                site and _describe_observation(site, measure, structure, f"site_{index}", arrays)
                for index, (site, measure) in enumerate(
                    zip((structure.words, *structure.features), measures, strict=True)
                )
            ],
            "levels": [[name, values.shape[2]] for name, values in final.hyperparameters.items()],
            "left_out": structure.left_out,
            "fingerprint": final.fingerprint,
            "layers": [[number, len(values)] for number, values in final.ends[0].layers.items()],
            "tabulated": final.tabulated,
            "general": final.general,
            "parents": {name: value.shape for name, value in final.parents.items()},
            "has_table": final.ends[0].table is not None,
            "has_ties": structure.ties is not None,
        },
    }


def read_final_draw(
    description: dict[str, Any],
    arrays: dict[str, Any],
    corpus: Corpus,
    num_tags: int,
    chains: Chains,
) -> FinalDraw:
    """Check what `describe_final_draw` gave, and make the final draw again."""
    final = read_hmm(description, arrays, corpus, num_tags, chains)
    final = _with_sites(final, sites := checked_entry(description, "sites", dict), arrays)
    levels = checked_entry(sites, "levels", list[tuple[str, Positive]])
    return with_hyperparameters(final, arrays, levels)


def read_hmm(
    description: dict[str, Any],
    arrays: dict[str, Any],
    corpus: Corpus,
    num_tags: int,
    chains: Chains,
) -> FinalDraw:
    """Read the transitions and the emissions, without the program's other sites."""
    transitions, emissions = (
        read_measure(checked_entry(description, key, dict), arrays, uniform_words(corpus), num_tags)
        for key in ("transitions", "emissions")
    )
    require_random(transitions, "tags", "'transitions'")
    require_random(emissions, "words", "'emissions'")
    tokens, ngrams = len(corpus.words), len(corpus.words) + len(corpus.lengths)
    if not corpus._has_context:  # it lists each word once, but the measures counted every token
        keys, customers, _ = transitions.counts
        ends = int(customers[keys[OUTCOME] == num_tags].sum())
        tokens, ngrams = int(customers.sum()) - ends, int(emissions.counts.customers.sum()) + ends
    check_customers(transitions, ngrams)
    check_customers(emissions, tokens)
    words = _observation("words", emissions, None, corpus.words, uniform_words(corpus))
    end = ChainEnd(np.arange(num_tags))
    return FinalDraw(
        Structure(corpus, num_tags, levels_of(transitions), words),
        Measures(transitions, emissions, ()),
        {},
        (end,) * len(chains.classes),
        chains.chosen,
        chains.classes[chains.chosen],
    )


def with_hyperparameters(
    final: FinalDraw, arrays: dict[str, Any], levels: list[tuple[str, int]]
) -> FinalDraw:
    """Check that the measures fit together, and add the draws of their hyperparameters.

    levels: the name and the number of hyperparameter groups of each level of the program.
    """
    structure, ends = final.structure, np.cumsum([0, *(count for _, count in levels)])
    ours, names = [(x.name, x.num_hyper_groups) for x in structure.levels], dict(levels)
    require(
        len(structure.hyper_groups) == len(ours) and len(names) == len(levels),
        "two measures have one name",
    )
    require({*ours} <= {*levels} if structure.left_out else ours == levels, "its levels are wrong")
    for observation in structure.observations:
        _check_covariates(observation)
    draws = checked_array(
        arrays, "hyperparameters", float, (len(final.ends), None, int(ends[-1]), 2)
    )
    check_hyperparameters(draws)
    return replace(
        final, hyperparameters=dict(zip(names, np.split(draws, ends[1:], axis=2), strict=False))
    )


def _describe_observation(
    observed: Observation, measure: PitmanYor | None, structure: Structure, key: str, arrays: dict
) -> dict[str, Any]:
    """Describe an observed site. measure: None for the words, which are saved already."""
    arrays |= {f"{key}_covariate_{index}": c.ids for index, c in enumerate(observed.covariates)}
    entry: dict[str, Any] = {
        "site": observed.site,
        "covariates": [[c.size, c.name] for c in observed.covariates],
    }
    if measure is None:
        return entry
    if (by_word := structure.values_by_word(observed)) is not None:
        arrays[f"{key}_by_word"] = by_word
    else:
        parts = {"tokens": observed.tokens, "values": observed.values}
        arrays |= {f"{key}_{name}": part for name, part in parts.items() if part is not None}
    return entry | {
        "measure": describe_measure(measure, arrays),
        "num_values": observed.num_values,
        "vocabulary": observed.spelling and observed.spelling.vocabulary,
        "function": describe_function(observed.function, key, arrays),
    }


def _with_sites(final: FinalDraw, sites: dict[str, Any], arrays: dict[str, Any]) -> FinalDraw:
    """Add the program's other sites, and the chains' ends, to what `read_hmm` gave."""
    hmm, entry = final.structure, partial(checked_entry, sites)
    count, ties = len(hmm.corpus.words), None
    if entry("has_ties", bool):
        ties = checked_array(arrays, "ties", np.int32, (count,), 0, count - 1)
        require(np.bincount(ties).all(), "'ties' leaves a unit without tokens")
    hmm = replace(hmm, ties=ties, left_out=entry("left_out", tuple[str, ...]))
    words, *others = entry("observed", list[dict | None]) or [None]
    assert final.measures.emissions.counts is not None
    tokens = int(final.measures.emissions.counts.customers.sum())
    read = [
        _read_feature(site, hmm, tokens, f"site_{i}", arrays)
        for i, site in enumerate(others, start=1)
        if site is not None
    ]
    structure = replace(
        hmm,
        transitions=hmm.transitions * entry("has_transitions", bool),
        words=words and _with_covariates(hmm.observations[0], words, "site_0", arrays),
        features=tuple(feature for feature, _ in read),
        spells=words is None and isinstance(final.measures.emissions.root_base, Spelled),
    )
    parents = {}
    for index, (name, shape) in enumerate(entry("parents", dict[str, tuple[Natural, ...]]).items()):
        parents[name] = checked_array(arrays, f"parent_{index}", float, shape).reshape(shape)
    return replace(
        final,
        structure=structure,
        measures=final.measures._replace(features=tuple(measure for _, measure in read)),
        ends=_read_ends(structure, len(final.ends), sites, arrays),
        tabulated=entry("tabulated", tuple[str, ...]),
        general=entry("general", tuple[str, ...]),
        parents=parents,
        fingerprint=checked_entry(sites, "fingerprint", Natural | None, None),
    )


def _read_feature(
    description: Any, hmm: Structure, num_tokens: int, key: str, arrays: dict[str, Any]
) -> tuple[Observation, PitmanYor]:
    entry, corpus = partial(checked_entry, description), hmm.corpus
    size, vocabulary = entry("num_values", Positive), entry("vocabulary", tuple[str, ...] | None)
    require(vocabulary is None or len(vocabulary) == size, f"'{key}' has too few spellings")
    spelled = Corpus(vocabulary, corpus.words[:0], corpus.lengths) if vocabulary else None
    base = Uniform("words", size, spelled)
    measure = read_measure(entry("measure", dict), arrays, base, hmm.num_tags)
    require(isinstance(measure, PitmanYor) and measure.over != "characters", f"'{key}' is no site")

    def ids(name: str, shape: tuple[int | None, ...], count: int) -> NDArray[np.int32]:
        return checked_array(arrays, f"{key}_{name}", np.int32, shape, 0, count - 1)

    values, tokens = None, np.arange(len(corpus.words), dtype=np.int32)
    if f"{key}_by_word" in arrays:
        values = ids("by_word", (len(corpus.vocabulary),), size)[corpus.words]
    else:
        tokens = ids("tokens", (None,), len(tokens))
        if measure.over == "words":
            values = ids("values", tokens.shape, size)
    require((values is None) == (measure.over == "tags"), f"'{key}' has the wrong measure")
    require(values is not None or not measure.given, f"'{key}' has a context")
    is_whole = len(tokens) == len(corpus.words)
    require(is_whole or TAG[-1] not in measure.given, f"'{key}' has no previous tags")
    check_customers(measure, len(tokens), *[num_tokens] * (not corpus._has_context))
    feature = _observation("", measure, tokens, values, base)
    feature = replace(feature, function=read_function(description, key, arrays))
    return _with_covariates(feature, description, key, arrays), measure


def _observation(
    site: str, measure: PitmanYor, tokens: NDArray | None, values: NDArray | None, base: Uniform
) -> Observation:
    spelling = None
    if isinstance(spelled := measure.root_base, Spelled) and base.corpus:
        spelling = SpellingModel(
            levels_of(spelled.characters), spelled.reverse, base.corpus.vocabulary
        )
    return Observation(site, levels_of(measure), tokens, values, base.size, spelling)


def _with_covariates(
    observed: Observation, description: Any, key: str, arrays: dict
) -> Observation:
    listed = checked_entry(description, "covariates", list[tuple[Positive, str | None]])
    covariates = []
    for index, (size, name) in enumerate(listed):
        ids = checked_array(
            arrays, f"{key}_covariate_{index}", np.int32, observed.tokens.shape, 0, size - 1
        )
        covariates.append(Covariate(ids, size, name))
    return replace(
        observed, site=checked_entry(description, "site", str), covariates=tuple(covariates)
    )


def _check_covariates(site: Observation) -> None:
    for level in site.levels:
        for part in (part for part in level.given if part.sequence == COVARIATE.name):
            require(part in site.contexts, f"'{level.name}' is given a covariate that it lacks")
            enough = (
                part != level.per or site.covariates[part.offset].size <= level.num_hyper_groups
            )
            require(enough, f"'{level.name}' lacks some hyperparameters")


def _read_ends(
    structure: Structure, chains: int, sites: dict[str, Any], arrays: dict[str, Any]
) -> tuple[ChainEnd, ...]:
    shape = (len(structure.first_tokens), num_tags := structure.num_tags)
    numbers = checked_array(arrays, "chain_numbers", np.int32, (chains, num_tags), 0, num_tags - 1)
    require(all(map(is_counting, np.sort(numbers))), "'chain_numbers' has a number twice")
    layers = {
        number: checked_array(arrays, f"layer_{number}", np.int16, (chains, size), 0, 2**15 - 1)
        for number, size in checked_entry(sites, "layers", list[tuple[Natural, Natural]])
    }
    has_table = checked_entry(sites, "has_table", bool)
    return tuple(
        ChainEnd(
            numbers[chain],
            _read_table(f"table_of_tags_{chain}", shape, arrays) if has_table else None,
            {number: values[chain] for number, values in layers.items()},
        )
        for chain in range(chains)
    )


def _describe_table(table: NDArray | None, key: str, arrays: dict[str, Any]) -> None:
    """Save a table as its distinct rows, since a word's tokens often have the same."""
    if table is not None:
        table = np.nan_to_num(table, nan=-LARGE).clip(-LARGE / 2, LARGE / 2).astype(np.float32, "C")
        whole_rows = table.view(f"V{table[0].nbytes}").ravel()
        _, first, rows = np.unique(whole_rows, return_index=True, return_inverse=True)
        arrays[key], arrays[f"{key}_rows"] = table[first], rows.astype(np.int32)


def _read_table(key: str, shape: tuple[int, int], arrays: dict[str, Any]) -> NDArray:
    distinct = checked_array(arrays, key, float, (None, shape[1]))
    rows = checked_array(arrays, f"{key}_rows", np.int32, shape[:1], 0, len(distinct) - 1)
    return np.where(distinct < -LARGE / 4, -np.inf, distinct).astype(np.float32)[rows]
