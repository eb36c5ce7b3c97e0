"""What earlier releases saved, upgraded as it is read. No other module knows the old formats.

The names and numbers here are those of the releases, and do not follow the catalogue.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppl_pos.analysis.relabelling import Chains
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import shape_of
from ppl_pos.runtime.checks import checked_array, checked_entry, require

if TYPE_CHECKING:
    from ppl_pos.inference.collapsed.structure import Observation, Structure

PLAN_VERSION = 2  # a snapshot holds the sampler's own arrays, so a change to those needs one more
LATENT = "latent "  # starts the digest of a program that is more than a hidden Markov model

_SAMPLED_MODELS = (
    *("pyp-1hmm-ending", "pyp-1hmm-shape", "pyp-1hmm-lm", "pyp-1hmm", "pyp-hmm-lm", "pyp-hmm"),
    *("dp-1hmm", "dp-hmm", "dirichlet-hmm"),
)
_DEFAULT_MODELS = _SAMPLED_MODELS[:2]
_ORDERS = dict.fromkeys(_SAMPLED_MODELS, 3) | {"feature-hmm": 2, "neural-hmm": 2}
_ANCHOR_MODELS = ("anchor", "anchor-features")
_KERNEL_STARTS = {"type": "frequency", "type-then-token": "frequency", "token": "random"}
_KERNEL_CLASSES = {"TypeGibbs": "type", "TokenGibbs": "token"}
_SUMMING_KERNELS = ("lbfgs", "em", "svi", "nuts")
_STARTS_BEFORE_ANNEALING = (
    *(None, "frequency", "random", "feature-hmm", "baum-welch", "brown", "exchange", "ngram-hmm"),
    *_ANCHOR_MODELS,
)
_DEFAULT_SWEEPS = (40, 100, 200, 500)  # of the samplers
_HYPERPARAMETERS = ("discount", "concentration")
_MOST_TRIGRAM_TAGS = 405
_NO_DICTIONARY = hashlib.sha256(b"{}").hexdigest()


def upgrade_settings(settings: Mapping[str, Any], has_dictionary: bool) -> dict[str, Any]:
    """Make a fit's settings say what was done. Today's come back as they are.

    Releases saved what was asked for, with null for a default, and added some entries later.
    """
    new = {**settings, "anneal": settings.get("anneal", True)}
    model, kernel, init = (new.get(name) for name in ("model", "kernel", "init"))
    new.setdefault("backend", kernel and "numpyro")
    if kernel is None:
        new["order"] = None  # an estimator accepted 2
    elif new.get("order") is None and model in tuple(_ORDERS):
        new["order"] = _ORDERS[str(model)]
    if kernel in tuple(_KERNEL_STARTS) and init is None and not has_dictionary:
        init = new["init"] = "merging" if model == "pyp-1hmm-shape" else _KERNEL_STARTS[str(kernel)]
    if kernel is None:
        new["anneal"] = new["anneal"] and model == "exchange" and init is None
    elif kernel in ("token", *_SUMMING_KERNELS) or (
        kernel in tuple(_KERNEL_STARTS) and init in ("merging", "a run")
    ):
        new["anneal"] = False
    if model in _ANCHOR_MODELS or init in _ANCHOR_MODELS:
        new.setdefault("hull", "brown")
    if model == "neural-hmm":
        new.setdefault("program", "neural_hmm")
    return new


def upgrade_chains(model: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict, dict]:
    """Give a run of format 1, which has the chosen chain's classes alone, that one chain."""
    if "chosen_chain" in model or "chain_classes" in arrays or "classes" not in arrays:
        return model, arrays
    return model | {"chosen_chain": 0}, arrays | {"chain_classes": arrays["classes"][None]}


def upgrade_measures(
    model: dict[str, Any], arrays: dict[str, Any], corpus: Corpus, num_tags: int, chains: Chains
) -> tuple[dict, dict]:
    """Describe a sampler's model as format 4 does. Formats 1 and 2 have no `sites`."""
    if "tables" in model:
        return model, arrays
    if "sites" in model:
        has_choices = "choices" in checked_entry(model, "sites", dict)
        return _without_choices(model, arrays) if has_choices else (model, arrays)
    from ppl_pos.inference.collapsed.samplers import fit_measures  # these need JAX
    from ppl_pos.runs.fitted.measures_file import (
        describe_final_draw,
        read_hmm,
        with_hyperparameters,
    )

    final = read_hmm(model, arrays, corpus, num_tags, chains)
    structure = replace(final.structure, features=_features(final.structure, model, arrays))
    transitions, emissions, _ = measures = final.measures
    if "chosen_chain" not in model:  # format 1 has the last hyperparameters alone
        last = np.vstack(
            [level.hyperparameters for level in (*transitions.chain, *emissions.hierarchy)]
        )
        arrays = arrays | {"hyperparameters": last[None, None]}
    levels = [(level.name, level.num_hyper_groups) for level in structure.levels]
    final = with_hyperparameters(replace(final, structure=structure), arrays, levels)
    if structure.features:  # format 2 has no counts for them, so they are seated now
        seated = fit_measures(
            structure, final.classes, final.hyperparameters_at(chains.chosen, -1), seed=0
        )
        final = replace(final, measures=measures._replace(features=seated.features))
    upgraded: dict[str, Any] = {}
    return describe_final_draw(final, upgraded), upgraded


def _without_choices(model: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict, dict]:
    """Leave out the sites that observe a latent choice, which format 3 has among the HMM's."""
    sites = model["sites"]
    observed = checked_entry(sites, "observed", list[dict | None]) or [None]
    measures = [model.get("transitions")] * checked_entry(sites, "has_transitions", bool)
    measures += [model.get("emissions")] * (observed[0] is not None)
    measures += [checked_entry(entry, "measure", dict) for entry in observed[1:]]
    chosen = [index for index in range(1, len(observed)) if f"site_{index}_choosers" in arrays]
    new = {
        "observed": [None if index in chosen else entry for index, entry in enumerate(observed)],
        "levels": [level for entry in measures for level in _levels(entry)],
        "left_out": [checked_entry(observed[index], "site", str) for index in chosen],
        "layers": [[1, checked_entry(sites, "choices", tuple[int, int])[0]]] * bool(chosen),
        "has_table": "tags" in checked_entry(sites, "tables", list[str]),
    }
    layers = {"layer_1": arrays["choices"]} if chosen else {}
    return model | {"sites": sites | new}, arrays | layers


def _levels(measure: Any) -> list[list]:
    """List each level of a measure's description: its name, and its hyperparameter groups."""
    if below := checked_entry(measure, "spelled_by", dict, None):
        return _levels(below)
    if "uniform" in measure:
        return []
    sizes = (np.size(checked_entry(measure, key, float | list[float])) for key in _HYPERPARAMETERS)
    return [[measure.get("name"), max(sizes)], *_levels(checked_entry(measure, "base", dict))]


def _features(hmm: "Structure", model: dict, arrays: dict[str, Any]) -> tuple["Observation", ...]:
    """Read the features of format 2: the levels of each, and its value for each word."""
    from ppl_pos.inference.collapsed.structure import Level, Observation
    from ppl_pos.measures.hierarchy import uniform_words
    from ppl_pos.runs.fitted.measures_file import Given, declare

    corpus, found = hmm.corpus, []
    listed = checked_entry(model, "features", list[list[tuple[str, Given, bool]]], [])
    for index, levels in enumerate(listed):
        array, size = f"feature_{index}", len(corpus.vocabulary)
        values = checked_array(arrays, array, np.int32, (size,), 0, size - 1)[corpus.words]
        require(levels and not any(flag for *_, flag in levels[:-1]), f"'{array}' has wrong levels")
        measure: Any = uniform_words(corpus)
        for name, given, _ in reversed(levels):
            measure = declare(name, measure, given, (0.0, 1.0))
        flagged = zip(measure.chain, levels, strict=True)
        rebuilt = tuple(Level(level.name, level.given, flag) for level, (*_, flag) in flagged)
        is_shape = measure.name == "shape" and np.array_equal(values, corpus.map(shape_of).words)
        tokens, function = hmm.units, shape_of if is_shape else None
        found.append(
            Observation(
                measure.name, rebuilt, tokens, values, int(values.max()) + 1, function=function
            )
        )
    return tuple(found)


class OriginalSettings(NamedTuple):
    """The settings with which the fit in a checkpoint began, in today's terms."""

    settings: dict[str, Any]
    unknown: frozenset[str] = frozenset()  # the settings that its release did not record
    defaults: Mapping[str, Any] = {}  # its release's, for the options that a command leaves out


def upgrade_plan(
    version: int, settings: dict, digests: Mapping[str, str], sweeps: int
) -> OriginalSettings:
    """Read a checkpoint's identity. Version 1 has the settings as they were asked for."""
    if version == PLAN_VERSION:
        return OriginalSettings(settings)
    if settings.get("command") == "align" and "screen" not in settings:  # it had all pairs of words
        return OriginalSettings(settings | {"screen": False}, defaults={"screen": False})
    if "command" in settings:
        return OriginalSettings(settings)

    has_dictionary = digests["dictionary"] != _NO_DICTIONARY
    new = upgrade_settings(settings, has_dictionary)
    model, kernel, init = (str(new.get(name)) for name in ("model", "kernel", "init"))
    defaults: dict[str, Any] = (
        {"program": new["program"]} if new.get("program") == "neural_hmm" else {}
    )
    unknown = {"order"} if new["order"] is None else set()  # the program's digest covers it
    if new.get("kernel") in (None, *_SUMMING_KERNELS):
        return OriginalSettings(new, frozenset(unknown), defaults)

    defaults["sums_out"] = defaults["weighs_counts"] = False
    if new["order"] == 2 and checked_entry(new, "num_tags", int) > _MOST_TRIGRAM_TAGS:
        defaults["order"] = 2
    if model in _DEFAULT_MODELS:
        defaults["model"] = model
    if model not in _SAMPLED_MODELS and kernel == "type":
        defaults["kernel"] = kernel
    if sweeps in _DEFAULT_SWEEPS:
        defaults["sweeps"] = sweeps
    if kernel not in _KERNEL_STARTS:  # a user's kernel had its options to itself
        unknown |= {"inner_kernel", "anneal", "approximate"}
    elif new["anneal"] and new.get("init") not in _STARTS_BEFORE_ANNEALING:
        unknown.add("anneal")  # a run's folder and a user's function look alike
    if kernel in _KERNEL_CLASSES:  # the class itself, or else a partial of it
        unknown.add("kernel")
        if new.get("init") is None and not has_dictionary:
            unknown.add("init")
            defaults["init"] = _KERNEL_STARTS[_KERNEL_CLASSES[kernel]]
    elif settings.get("init") != new.get("init"):
        defaults["init"] = init
    return OriginalSettings(new, frozenset(unknown), defaults)


def is_same_program(version: int, saved: str, digest: str) -> bool:
    """Compare digests. Version 1 had another kind for a program with latent choices."""
    return saved == digest or (version == 1 and digest.startswith(LATENT))


def upgrade_state(
    arrays: list[NDArray], num_tags: int, positions: int, seated: Callable[[NDArray], list]
) -> list[NDArray]:
    """Upgrade a saved state of version 1, for a program that now has hashed dishes.

    Each old seating is made again from its tags. It had five arrays, the first of which was the
    tags with their boundaries, and under NumPyro a fingerprint followed.

    seated: from the [tokens] tags, gives the arrays of a new seating and then its fingerprint.
    """
    result, rest = [], list(arrays)
    while rest:
        is_old = rest[0].dtype == np.int16 and len(rest) >= 5 and rest[4].ndim == 4
        if not is_old or (len(rest) > 5 and rest[5].shape == (len(rest[2]), 2)):
            result.append(rest.pop(0))
            continue
        stream, rest = rest[0].ravel()[:positions], rest[5:]
        *seating, fingerprint = seated(stream[stream != num_tags])
        result += seating
        if rest and rest[0].dtype == np.int32:
            rest[0] = fingerprint
    return result


def cell_key(options: Mapping[str, Any], inputs: Mapping[str, str]) -> str:
    """Return the digest in the name that releases gave a grid's cell.

    options: as the recipe has them. inputs: digests that stood in for the text and for files.
    """
    identity = {**options, **inputs}
    can_tie = options.get("kernel") in (None, "type") and options.get("dictionary") is None
    if can_tie or options.get("vectors") is not None:
        identity.setdefault("model", "pyp-1hmm-ending")
    if options.get("model") == "neural-hmm":
        identity["program"] = "neural_mi_hmm"
    listed = json.dumps(sorted(identity.items()), default=str)
    return hashlib.sha256(listed.encode()).hexdigest()[:12]
