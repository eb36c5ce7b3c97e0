"""Whether a seating from a file is one that the core could have made, so that it may trust it."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ppl_pos.corpus.tagging import has_one_tag_per_word
from ppl_pos.inference.collapsed.core.franchise import DISH, NONE, RESTAURANT
from ppl_pos.inference.collapsed.core.histograms import BIN, END
from ppl_pos.inference.collapsed.layout import Layout
from ppl_pos.inference.collapsed.seating import Seating, records, update_tallies
from ppl_pos.runtime.checks import checked_array, require
from ppl_pos.runtime.jit import Records


def verify_seating(layout: Layout, seating: Seating, moves_words: bool) -> None:
    """Each check relies on those before it. The arrays have the shapes of `seating_shapes`."""
    restaurants, dishes = records(seating.restaurants, RESTAURANT), records(seating.dishes, DISH)
    tags = _token_tags(layout, seating, moves_words)
    _verify_links(layout, restaurants, dishes, tags)
    _verify_counts(layout, restaurants, dishes)
    require(
        np.array_equal(dishes["customers"], _orders(layout, dishes, seating.tags)),
        "its counts are not those of its tags",
    )
    _verify_bins(dishes, records(seating.bins, BIN))
    tallied = seating._replace(tallies=np.empty_like(seating.tallies))
    update_tallies(layout, tallied)
    require(np.array_equal(tallied.tallies, seating.tallies), "its tallies are wrong")


def _token_tags(layout: Layout, seating: Seating, moves_words: bool) -> NDArray:
    positions, boundary = layout.tokens.positions, layout.stream.boundary
    tokens = {"tags": seating.tags[positions]}
    tags = checked_array(tokens, "tags", np.int32, (None,), 0, boundary - 1)
    require(np.all(np.delete(seating.tags, positions) == boundary), "a sentence has lost its end")
    if moves_words or layout.one_tag_per_word:
        require(has_one_tag_per_word(layout.structure.corpus, tags), "a word has two tags")
    return tags


def _verify_links(layout: Layout, restaurants: Records, dishes: Records, tags: NDArray) -> None:
    right_restaurants, right = np.empty_like(restaurants), np.empty_like(dishes)
    layout.reset(right_restaurants, right)
    moving = layout.lexicon.words["dish"][layout.tokens.word]
    for first_restaurant in layout.lexicon.moving:
        right["restaurant"][moving] = first_restaurant + tags
        moving = right["parent"][moving]
    require(
        np.array_equal(restaurants["level"], right_restaurants["level"])
        and all(np.array_equal(dishes[link], right[link]) for link in ("restaurant", "parent")),
        "its dishes are linked wrongly",
    )


def _verify_counts(layout: Layout, restaurants: Records, dishes: Records) -> None:
    customers, tables = dishes["customers"], dishes["tables"]
    dirichlet = [level.dirichlet for level in layout.structure.levels]
    most = np.where(np.repeat(dirichlet, np.diff(layout.grids.first_dish)), 1, customers)
    require(
        np.all((tables >= (customers > 0)) & (tables <= np.minimum(customers, most))),
        "a dish has an impossible number of tables",
    )
    for field in ("customers", "tables"):
        totals = np.bincount(dishes["restaurant"], dishes[field], len(restaurants))
        require(np.array_equal(restaurants[field], totals), f"its {field} do not add up")


def _orders(layout: Layout, dishes: Records, stream: NDArray) -> NDArray:
    """[dishes] the customers that the text, and the tables of the levels above, send to each."""
    lexicon, words, ngrams = layout.lexicon, layout.tokens.word, layout.all_ngrams()
    tags, strides = stream[layout.tokens.positions], layout.stream.dish_strides
    has_parent = dishes["parent"] != NONE
    orders = [
        (
            sum(step * stream[ngrams - lag].astype(np.int64) for lag, step in enumerate(strides)),
            None,
        ),
        *((_dishes_of(own[words], tags), None) for own in (lexicon.words, *lexicon.features.T)),
        (dishes["parent"][has_parent], dishes["tables"][has_parent]),
        *([_spellings(layout, dishes)] if layout.structure.characters else []),
    ]
    return sum((np.bincount(*order, len(dishes)) for order in orders), np.zeros(len(dishes)))


def _spellings(layout: Layout, dishes: Records) -> tuple[NDArray, NDArray]:
    """Each table of the last level of words orders its word's letters: their dishes, how often."""
    structure, lexicon = layout.structure, layout.lexicon
    level = len(structure.transitions) + len(structure.emissions) - 1
    grid = layout.grids.levels[level].dishes
    words, columns = np.nonzero(dishes["tables"][grid])
    served, lengths = dishes[grid[words, columns]], np.diff(lexicon.first_letter)[words]
    shifts = lexicon.first_letter[words] - (np.cumsum(lengths) - lengths)
    letters = lexicon.letters[np.arange(lengths.sum()) + np.repeat(shifts, lengths)]
    tags = served["restaurant"].astype(np.int64) - layout.grids.first_restaurant[level]
    return _dishes_of(letters, np.repeat(tags, lengths)), np.repeat(served["tables"], lengths)


def _dishes_of(events: Records, tags: NDArray) -> NDArray:
    return events["dish"] + tags * events["step"]


def _verify_bins(dishes: Records, bins: Records) -> None:
    """Each bin is on one list: that of a dish, with ever smaller tables, or the free one."""
    fault, count, highest = "its table sizes are wrong", len(bins), bins["tables"][END]
    require(max(dishes["first_bin"].max(), bins["next"].max()) < count, fault)
    require(np.all(dishes["first_bin"][dishes["tables"] <= 1] == END), fault)
    split = dishes[dishes["tables"] > 1]
    customers, tables = (split[field].astype(np.int64) for field in ("customers", "tables"))
    owners, index, above = np.arange(len(split)), split["first_bin"], customers
    used = [np.empty(0, index.dtype)]
    while (going := index != END).any():
        owners, index, here = owners[going], index[going], bins[index[going]]
        require(np.all((here["size"] > 1) & (here["size"] < above[going])), fault)
        customers[owners] -= here["size"].astype(np.int64) * here["tables"]
        tables[owners] -= here["tables"]
        require(np.all((here["tables"] > 0) & (customers[owners] >= 0)), fault)
        used.append(index)
        index, above = here["next"], here["size"]
    require(np.array_equal(customers, tables), fault)  # the rest sit alone

    links = sparse.csr_array((np.ones(count), bins["next"], np.arange(count + 1)), (count, count))
    free, taken = breadth_first_order(links, END, return_predecessors=False), np.concatenate(used)
    require(
        np.array_equal(np.sort(np.concatenate([free, taken])), np.arange(count))
        and bins["next"][free[-1]] == END == bins["size"][END]
        and not bins["tables"][free[1:]].any()
        and int(taken.max(initial=0)) <= highest < count - 1
        and np.array_equal(bins["next"][highest + 1 : -1], np.arange(highest + 2, count))
        and free[-1] == count - 1,
        fault,
    )
