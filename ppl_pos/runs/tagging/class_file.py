"""The part of a tagger's file that holds classes."""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.word_functions import Listed, composed, steps_of
from ppl_pos.hmm.tables import Tables
from ppl_pos.hmm.unseen_words import FREQUENT, TemplateWeights, WordFeatures, WordNetwork
from ppl_pos.measures.word_tables import LetterLevel, SiteTable, Speller, WordTables
from ppl_pos.runs.fitted.unseen_file import (
    UnseenScores,
    describe_function,
    describe_unseen,
    read_function,
    rebuild_unseen,
)
from ppl_pos.runs.tagging.classes import ClassConfusion, ClassTables
from ppl_pos.runtime.arrays import counting
from ppl_pos.runtime.checks import (
    ROUNDING,
    Natural,
    Positive,
    checked_array,
    checked_entry,
    require,
)

_Name = Annotated[str, msgspec.Meta(pattern=r"\A[^\t\n\r\x00]*\Z")]
_Mask = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_IMPOSSIBLE = -1e29  # stands for log 0, as a file holds only finite numbers


def describe_class_tables(
    model: ClassTables, frequent: Sequence[str], order: NDArray, arrays: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Return the model as JSON, with the sites that are lost. Its numbers go into `arrays`.

    frequent: the words that a network knows as wholes. order: [words] each one's row in the model.
    """
    assert model.confusion
    num_tags, (pairs, shares) = len(model.names), model.confusion
    pairs = order.argsort()[pairs // num_tags] * num_tags + pairs % num_tags
    arrays |= {"transitions": model.known.transitions, "doubt_pairs": np.sort(pairs)}
    _add_sparse("emissions", model.known.emissions[order], arrays)
    _add_sparse(
        "doubts", shares[np.append(pairs.argsort(), len(pairs) + np.arange(num_tags))], arrays
    )
    description: dict[str, Any] = {
        "names": model.names,
        "in_use": model.in_use.tolist(),
        "listed": dict(sorted(model.listed.items())),
    }
    unseen, lost = model.unseen, []
    if isinstance(unseen, WordTables):
        sites = [_describe_site(site, f"site_{i}", arrays) for i, site in enumerate(unseen.sites)]
        lost = [site["site"] for site in sites if not site["function"]]
        return description | {"sites": sites}, lost
    if isinstance(unseen, WordFeatures):
        unseen = unseen._replace(templates=tuple(map(_in_order, unseen.templates)))
    description |= describe_unseen(unseen, arrays)
    lost = [entry["name"] for entry in description["templates"] if not entry["built_in"]]
    if isinstance(unseen, WordNetwork):
        lost += ["the network"] * (not unseen.built_in)
        description["frequent"] = sorted(frequent)
    return description, lost


def read_class_tables(
    description: dict[str, Any], arrays: dict[str, NDArray], words: Sequence[str]
) -> ClassTables:
    """Check what `describe_class_tables` gave, and make the model again."""
    names = checked_entry(description, "names", tuple[_Name, ...])
    num_tags, in_use = len(names), np.array(checked_entry(description, "in_use", list[bool]))
    require(in_use.any() and len(in_use) == num_tags, "its classes in use do not fit their names")
    listed = checked_entry(description, "listed", dict[str, list[Natural]])
    require(all(tag < num_tags for tags in listed.values() for tag in tags), "it lists no class")
    shape = (num_tags + 1,) * max(np.ndim(arrays.get("transitions", 0)), 2)
    transitions = checked_array(arrays, "transitions", float, shape, 0, 1 + ROUNDING)
    require(np.allclose(transitions.sum(-1), 1, atol=ROUNDING), "'transitions' do not sum to 1")
    emissions = _read_sparse("emissions", arrays, (len(words), num_tags))
    pairs = checked_array(arrays, "doubt_pairs", np.int64, (None,), 0, len(words) * num_tags)
    require(np.all(np.diff(pairs) > 0), "'doubt_pairs' are out of order")
    confusion = ClassConfusion(
        pairs, _read_sparse("doubts", arrays, (len(pairs) + num_tags, num_tags))
    )
    unseen = _read_unseen(description, arrays, words, num_tags)
    return ClassTables(Tables(transitions, emissions), unseen, in_use, listed, names, confusion)


def _read_unseen(
    description: dict[str, Any], arrays: dict[str, NDArray], words: Sequence[str], num_tags: int
) -> UnseenScores:
    if "sites" in description:
        entries = enumerate(checked_entry(description, "sites", list[dict]))
        sites = [_read_site(e, f"site_{i}", arrays, num_tags) for i, e in entries if e["function"]]
        require(sites, "nothing scores unseen words")
        return WordTables(tuple(sites))
    # Of its corpus, a built-in network sees only the letters, and which words are frequent.
    frequent = checked_entry(description, "frequent", set[str], set())
    tokens = np.repeat(counting(len(words)), [FREQUENT if w in frequent else 1 for w in words])
    corpus = Corpus(tuple(words), tokens, np.ones_like(tokens))
    unseen = rebuild_unseen(description, arrays, corpus, num_tags)
    if unseen is None:
        raise ValueError("nothing scores unseen words")
    return unseen


def _describe_site(site: SiteTable, key: str, arrays: dict[str, Any]) -> dict[str, Any]:
    steps = [
        Listed(dict(sorted(step.numbers.items()))) if isinstance(step, Listed) else step
        for step in steps_of(site.function)
    ]
    entry: dict[str, Any] = {"site": site.site}
    entry["function"] = describe_function(composed(*steps), key, arrays)
    if not entry["function"]:
        return entry
    entry["values"] = values = sorted(site.rows)
    scores = site.scores[[*map(site.rows.__getitem__, values), -1]].clip(_IMPOSSIBLE)
    arrays[f"{key}_scores"], arrays[f"{key}_rows"] = np.unique(scores, axis=0, return_inverse=True)
    arrays[f"{key}_rows"] = arrays[f"{key}_rows"].ravel()
    if speller := site.speller:
        entry["speller"] = [
            [x.mask for x in speller.levels],
            speller.reverse,
            speller.alphabet_size,
        ]
        for number, level in enumerate(speller.levels):
            tables = zip(LetterLevel._fields[1:], level[1:], strict=True)
            arrays |= {f"{key}_{number}_{name}": table for name, table in tables}
    return entry


def _read_site(entry: dict, key: str, arrays: dict[str, NDArray], num_tags: int) -> SiteTable:
    values, function = checked_entry(entry, "values", list[str]), read_function(entry, key, arrays)
    scores = checked_array(arrays, f"{key}_scores", float, (None, num_tags), most=ROUNDING)
    rows = checked_array(arrays, f"{key}_rows", np.int64, (len(values) + 1,), 0, len(scores) - 1)
    scores = np.vstack([scores, scores[rows[-1]]])
    assert function
    site = SiteTable(
        checked_entry(entry, "site", str),
        function,
        dict(zip(values, rows.tolist(), strict=False)),
        np.where(scores > _IMPOSSIBLE, scores, -np.inf),
    )
    if not (found := checked_entry(entry, "speller", tuple[list[_Mask], bool, Positive], None)):
        return site

    def table(codes: str, name: str) -> tuple[NDArray, NDArray]:
        keys = checked_array(arrays, codes, np.int64, (None,), 0)
        require(np.all(np.diff(keys) > 0), f"'{codes}' are out of order")
        return keys, checked_array(arrays, name, float, (len(keys) + 1, num_tags), 0, 1 + ROUNDING)

    levels = [
        LetterLevel(
            mask,
            *table(f"{key}_{number}_contexts", f"{key}_{number}_backed_off"),
            *table(f"{key}_{number}_events", f"{key}_{number}_own"),
        )
        for number, mask in enumerate(found[0])
    ]
    require(levels and all(level.backed_off.all() for level in levels), "it cannot spell")
    return site._replace(speller=Speller(tuple(levels), *found[1:]))


def _in_order(template: TemplateWeights) -> TemplateWeights:
    """Sort a template's categories, as the words are sorted."""
    order = sorted(range(len(template.categories)), key=tuple(template.categories).__getitem__)
    categories = tuple(sorted(template.categories))
    return template._replace(categories=categories, weights=template.weights[order])


def _add_sparse(name: str, matrix: sparse.csr_array, arrays: dict[str, Any]) -> None:
    matrix = matrix.sorted_indices()
    arrays |= {name: matrix.data, f"{name}_tags": matrix.indices, f"{name}_starts": matrix.indptr}


def _read_sparse(name: str, arrays: dict[str, NDArray], shape: tuple[int, int]) -> sparse.csr_array:
    shares = checked_array(arrays, name, float, (None,), 0, 1 + ROUNDING)
    tags = checked_array(arrays, f"{name}_tags", np.int32, shares.shape, 0, shape[1] - 1)
    starts = checked_array(arrays, f"{name}_starts", np.int64, (shape[0] + 1,), 0, len(tags))
    is_whole = (starts[0], starts[-1]) == (0, len(tags)) and np.all(np.diff(starts) > 0)
    require(is_whole, f"'{name}_starts' does not give each row its classes")
    matrix = sparse.csr_array((shares, tags, starts), shape)
    require(matrix.has_canonical_format and matrix.sum(axis=1).all(), f"'{name}' are no shares")
    return matrix
