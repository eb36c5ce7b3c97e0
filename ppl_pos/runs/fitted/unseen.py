"""The weights that score unseen words, on disk: JSON and plain arrays, and no code."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from numpy.typing import NDArray

from ppl_pos import features
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.templates import Template
from ppl_pos.hmm.unseen_words import TemplateWeights, WordFeatures, WordNetwork

Unseen: TypeAlias = WordFeatures | WordNetwork | None

_BUILT_IN = {name: getattr(features, name) for name in features.__all__}


def describe_unseen(unseen: Unseen, arrays: dict[str, Any]) -> dict[str, Any]:
    """As JSON. The numbers are added to `arrays`."""
    if unseen is None:
        return {"templates": []}
    arrays["log_normalizers"] = unseen.log_normalizers
    if isinstance(unseen, WordNetwork):
        arrays["typical"] = unseen.typical
        arrays |= {f"network.{name}": weights for name, weights in unseen.weights.items()}
        network = {"built_in": unseen.built_in, "weights": list(unseen.weights)}
        return {"templates": [], "network": network}
    templates = []
    for index, (name, template, categories, weights, typical) in enumerate(unseen.templates):
        arrays[f"weights_{index}"], arrays[f"typical_{index}"] = weights, typical
        built_in = template is not None and template is _BUILT_IN.get(name)
        templates.append({"name": name, "built_in": built_in, "categories": categories})
    return {"templates": templates}


def rebuild_unseen(description: dict[str, Any], arrays: dict[str, Any], corpus: Corpus) -> Unseen:
    if network := description.get("network"):
        return WordNetwork(
            {name: arrays[f"network.{name}"] for name in network["weights"]},
            network["built_in"],
            partial(_built_in_scores, corpus) if network["built_in"] else None,
            arrays["typical"],
            arrays["log_normalizers"],
        )
    return rebuild_templates(
        description, arrays, lambda entry: _BUILT_IN[entry["name"]] if entry["built_in"] else None
    )


def rebuild_templates(
    description: dict[str, Any], arrays: dict[str, Any], code_of: Callable[[dict], Template | None]
) -> WordFeatures | None:
    templates = tuple(
        TemplateWeights(
            entry["name"],
            code_of(entry),
            tuple(entry["categories"]),
            arrays[f"weights_{index}"],
            arrays[f"typical_{index}"],
        )
        for index, entry in enumerate(description["templates"])
    )
    return WordFeatures(templates, arrays["log_normalizers"]) if templates else None


def _built_in_scores(
    corpus: Corpus, weights: Mapping[str, NDArray], words: Sequence[str]
) -> NDArray:
    from ppl_pos.pyro.networks import word_scores

    return word_scores(None, corpus, weights, words)
