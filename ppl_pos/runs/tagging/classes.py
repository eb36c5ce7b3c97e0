"""Tagging with classes: a hidden Markov model without its training text, and its form on disk."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppl_pos.corpus.casing import Lookup, forms_of
from ppl_pos.corpus.corpus import Corpus
from ppl_pos.corpus.document import Tagged
from ppl_pos.corpus.word_functions import Listed, composed, steps_of
from ppl_pos.hmm.forward_backward import decode, marginals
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
from ppl_pos.runtime.arrays import counting, places_in, ranges
from ppl_pos.runtime.checks import (
    ROUNDING,
    Natural,
    Positive,
    checked_array,
    checked_entry,
    require,
)

_NEGLIGIBLE = 1e-4  # a probability that is dropped, to keep the marginals sparse
_CELLS_AT_ONCE = 2**22


class PreparedText(NamedTuple):
    """A text with its tables, as the forward-backward algorithm takes them."""

    tables: Tables  # with a row of emissions for each of the text's word types, or tokens
    rows: NDArray  # [tokens]
    lengths: NDArray  # [sentences]
    word_ids: NDArray[np.int64]  # [rows] in the run's vocabulary, or -1

    def decode(self, viterbi: bool) -> NDArray[np.int32]:
        return decode(self.tables, self.rows, self.lengths, viterbi)

    def marginals(self) -> sparse.csr_array:
        """Return [tokens, K] p(class | sentence), in batches so that the dense form stays small."""
        starts = np.concatenate([[0], np.cumsum(self.lengths)])
        batch = starts[:-1] * self.tables.emissions.shape[1] // _CELLS_AT_ONCE
        edges, parts = [0, *np.flatnonzero(np.diff(batch)) + 1, len(self.lengths)], []
        for first, end in pairwise(edges):
            rows = self.rows[starts[first] : starts[end]]
            dense = marginals(self.tables, rows, self.lengths[first:end]).astype(np.float32)
            parts.append(sparse.csr_array(dense * (dense > _NEGLIGIBLE)))
        return sparse.vstack(parts, format="csr")


class ClassConfusion(NamedTuple):
    """q(k

    word, j): how all chains classed a word's tokens that the chosen one put in j.

    For a pair that training lacks, the rarest words of class j stand in.
    """

    pairs: NDArray[np.int64]  # word * K + j, ascending
    shares: sparse.csr_array  # [pairs + K, K]

    def marginals(self, text: PreparedText) -> sparse.csr_array:
        """Return [tokens, K] p(k | token) = sum_j p(j | sentence) q(k | word, j)."""
        chosen, (num_rows, num_tags) = text.marginals(), self.shares.shape
        words = np.repeat(text.word_ids[text.rows], np.diff(chosen.indptr))
        rows = places_in(self.pairs, words * num_tags + chosen.indices)
        rows += (rows == len(self.pairs)) * chosen.indices
        shape = len(text.rows), num_rows
        return sparse.csr_array((chosen.data, rows, chosen.indptr), shape) @ self.shares


@dataclass(frozen=True, eq=False)
class ClassTables:
    """All that tags a text with classes.

    A known word chooses among the classes it can have in the run, a new one among all in use.
    """

    known: Tables
    unseen: UnseenScores
    in_use: NDArray[np.bool_]  # [K]
    listed: Mapping[str, Sequence[int]]  # the only classes of unseen words that a dictionary has
    names: tuple[str, ...]  # [K] "" where there is none
    confusion: ClassConfusion | None = None  # which only probabilities need

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The distinct names, and the numbers of the classes without one."""
        return tuple(dict.fromkeys(self._class_labels))

    def best(self, text: Lookup) -> NDArray[np.int64]:
        """Return [tokens] the index in `labels` of each one's most probable class."""
        return self._label_ids[self.prepare(text).decode(viterbi=False)]

    def probabilities(self, text: Lookup) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Return `best`, and the [tokens, labels] probabilities over all chains."""
        prepared = self.prepare(text)
        best = self._label_ids[prepared.decode(viterbi=False)]
        return best, self._by_label(prepared).toarray().clip(0, 1)

    def tagged(self, text: PreparedText, viterbi: bool) -> Tagged:
        """Return the classes, and if any has a name, their names and confidence."""
        classes = text.decode(viterbi)
        if not any(self.names):
            return Tagged(classes.tolist(), None, None)
        confidence = self._by_label(text)[np.arange(len(classes)), self._label_ids[classes]]
        names = [self.names[number] for number in classes.tolist()]
        return Tagged(classes.tolist(), names, np.minimum(confidence, 1.0).tolist())

    def prepare(self, text: Lookup) -> PreparedText:
        """Gather the emissions of a text's word types, known and unseen."""
        emissions = self.known.emissions
        types = np.array(sorted({*text.ids.tolist()}))
        rows, num_known = types.searchsorted(text.ids), len(types) - len(text.unseen)
        firsts = emissions.indptr[types[:num_known]]
        sizes = [emissions.indptr[types[:num_known] + 1] - firsts]
        cells = ranges(firsts, sizes[0])
        values, tags = [emissions.data[cells]], [emissions.indices[cells]]
        if text.unseen:
            is_possible = (new := self._new_emissions(text.unseen)) > 0
            values.append(new[is_possible])
            tags.append(is_possible.nonzero()[1])
            sizes.append(is_possible.sum(axis=1))
            types[num_known:] = -1
        starts = np.concatenate([[0], *sizes]).cumsum()
        entries = np.concatenate(values), np.concatenate(tags, dtype=np.int64), starts
        emissions = sparse.csr_array(entries, (len(types), len(self.in_use)))
        return PreparedText(Tables(self.known.transitions, emissions), rows, text.lengths, types)

    def _new_emissions(self, words: list[str]) -> NDArray[np.float64]:
        """Return [words, K] p(word | tag), up to a factor for each word."""
        scores = self.unseen.log_probabilities(words)
        allowed = np.where(self.in_use, scores, -np.inf)
        for row, word in enumerate(words if self.listed else ()):
            if tags := next((self.listed[f] for f in forms_of(word) if self.listed.get(f)), ()):
                allowed[row] = -np.inf
                allowed[row, tags] = scores[row, tags].clip(-1e30)  # it overrules a tie
        return np.exp(allowed - allowed.max(axis=1, keepdims=True))

    def _by_label(self, text: PreparedText) -> sparse.csr_array:
        assert self.confusion
        shares = self.confusion.marginals(text).astype(float)
        entries = shares.data, self._label_ids[shares.indices], shares.indptr
        return sparse.csr_array(entries, (len(text.rows), len(self.labels)))

    @cached_property
    def _class_labels(self) -> list[str]:
        return [name or str(number) for number, name in enumerate(self.names)]

    @cached_property
    def _label_ids(self) -> NDArray[np.int64]:
        return np.array(list(map(self.labels.index, self._class_labels)))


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
