"""Checking that a seating from a file is one that the dense sampler could have made.

The core trusts its arrays, and would read out of bounds on any other. The hashed sampler shares
the checks of counts and tables.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from ppl_pos.inference.collapsed.core.franchise import DISH, NONE, RESTAURANT
from ppl_pos.inference.collapsed.core.histograms import BIN, END
from ppl_pos.inference.collapsed.dense.layout import DenseLayout
from ppl_pos.inference.collapsed.dense.numbering import ObservationLayout
from ppl_pos.inference.collapsed.seating import BaseLayout, Seating, records, update_tallies
from ppl_pos.runtime.checks import checked_array, require
from ppl_pos.runtime.jit import Records


def verify_seating(layout: DenseLayout, seating: Seating, moves_words: bool) -> None:
    """Refuse a seating that is not consistent. Its arrays have the shapes of `seating_shapes`.

    Each check relies on those before it.
    """
    restaurants, dishes = records(seating.restaurants, RESTAURANT), records(seating.dishes, DISH)
    _verify_links(layout, restaurants, dishes, _token_tags(layout, seating, moves_words))
    verify_counts(layout, restaurants, dishes)
    require(
        np.array_equal(dishes["customers"], _orders(layout, dishes, seating.tags)),
        "its counts are not those of its tags",
    )
    verify_tables(layout, seating)


def verify_tables(layout: BaseLayout, seating: Seating) -> None:
    """Check the sizes of the tables, and their tallies."""
    _verify_bins(records(seating.dishes, DISH), records(seating.bins, BIN))
    tallied = seating._replace(tallies=np.empty_like(seating.tallies))
    update_tallies(layout, tallied)
    require(np.array_equal(tallied.tallies, seating.tallies), "its tallies are wrong")


def _token_tags(layout: DenseLayout, seating: Seating, moves_words: bool) -> NDArray:
    stream, is_token, boundary = seating.tags, layout.is_token, layout.stream.boundary
    tags = checked_array({"tags": stream[is_token]}, "tags", np.int32, (None,), 0, boundary - 1)
    layout.lay_out(tags, expected := np.empty_like(stream))
    require(np.all((stream == boundary) == (expected == boundary)), "a sentence has lost its end")
    partition = layout.words if moves_words else layout.finest
    require(partition.has_one_tag(tags).all() and np.all(stream == expected), "a word has two tags")
    return tags


def _verify_links(
    layout: DenseLayout, restaurants: Records, dishes: Records, tags: NDArray
) -> None:
    right_restaurants, right = np.empty_like(restaurants), np.empty_like(dishes)
    layout.reset(right_restaurants, right, tags)
    require(
        np.array_equal(restaurants["hyper_group"], right_restaurants["hyper_group"])
        and all(np.array_equal(dishes[link], right[link]) for link in ("restaurant", "parent")),
        "its dishes are linked wrongly",
    )


def verify_counts(layout: BaseLayout, restaurants: Records, dishes: Records) -> None:
    customers, tables, arenas = dishes["customers"], dishes["tables"], layout.arenas
    dirichlet = np.array([arena.level.dirichlet for arena in arenas], bool)
    most = np.where(np.repeat(dirichlet, [len(arena.dishes) for arena in arenas]), 1, customers)
    require(
        np.all((tables >= (customers > 0)) & (tables <= np.minimum(customers, most))),
        "a dish has an impossible number of tables",
    )
    for field in ("customers", "tables"):
        totals = np.bincount(dishes["restaurant"], dishes[field], len(restaurants))
        require(np.array_equal(restaurants[field], totals), f"its {field} do not add up")


def _orders(layout: DenseLayout, dishes: Records, stream: NDArray) -> NDArray:
    """Return [dishes] the customers that the text and the tables above send to each."""
    tags, ngrams = stream.astype(np.int64), layout.ngram_orders(stream)
    events, has_parent = layout.finest.blocks.events, dishes["parent"] != NONE
    orders = [
        (np.arange(len(ngrams)), ngrams),
        (_dishes_of(events, tags[events["position"]]), events["count"]),
        (dishes["parent"][has_parent], dishes["tables"][has_parent]),
        *(
            _spellings(layout, observed, dishes)
            for observed in layout.observations
            if observed.characters
        ),
    ]
    return sum((np.bincount(*order, len(dishes)) for order in orders), np.zeros(len(dishes)))


def _spellings(
    layout: DenseLayout, observed: ObservationLayout, dishes: Records
) -> tuple[NDArray, NDArray]:
    """Return the dishes of the letters that the last level of words spells, and their customers."""
    grid = observed.grids[-1]
    occupied = np.nonzero(dishes["tables"][grid.dishes])
    served, (first, end) = dishes[grid.dishes[occupied]], observed.spans(-1)[occupied[0]].T
    lengths = end - first
    shifts = first - (np.cumsum(lengths) - lengths)
    letters = layout.letters[np.arange(lengths.sum()) + np.repeat(shifts, lengths)]
    tags = grid.tags_of(served["restaurant"])
    return _dishes_of(letters, np.repeat(tags, lengths)), np.repeat(served["tables"], lengths)


def _dishes_of(events: Records, tags: NDArray) -> NDArray:
    return events["dish"] + tags * events["step"]


def _verify_bins(dishes: Records, bins: Records) -> None:
    """Check that each bin is on one list: a dish's, with ever smaller tables, or the free one."""
    fault, count, highest = "its table sizes are wrong", len(bins), bins["tables"][END]
    require(max(dishes["first_bin"].max(initial=0), bins["next"].max()) < count, fault)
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
