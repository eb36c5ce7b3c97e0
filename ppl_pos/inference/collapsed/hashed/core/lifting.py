"""Taking a block's customers out of the counts for a moment, for the sake of a proposal."""

from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.inference.collapsed.hashed.core.index import copy_changed_counts, dish_of
from ppl_pos.inference.collapsed.hashed.core.orders import SPELLED, HashedFranchise, letters_of
from ppl_pos.runtime.jit import inlined, wide


@inlined
def lift(hashed: HashedFranchise, head: int, key: int, dish: int, customers: int) -> None:
    """Take so many equal draws out of the counts for a moment, for the sake of a proposal.

    Most visits change nothing, so the tables are left as they are. Those of a dish are taken to
    thin out evenly, down to one. The journal notes the customers and tables that left, in place of
    sizes. What lies below a mixture stays.
    """
    route = hashed.routing.routes[head]
    closed = _lift(hashed.franchise, dish, customers)
    if closed > 0 and route.base_kind == SPELLED:
        level = hashed.routing.routes[route.letters].level
        for letter in letters_of(hashed.routing, route, key):
            letter_dish = dish_of(
                hashed.franchise, hashed.index, level, (key & route.inherited) | letter
            )
            _lift(hashed.franchise, letter_dish, closed)


@inlined
def put_back(hashed: HashedFranchise, first: int) -> None:
    """Undo all lifting since the journal had this length."""
    franchise = hashed.franchise
    for change in franchise.journal[first : franchise.journal_length[0]]:
        _add_counts(franchise, change.dish, change.old_size, change.new_size)
    copy_changed_counts(franchise, hashed.index, first)
    franchise.journal_length[0] = first


@inlined
def _lift(franchise: Franchise, dish: int, customers: int) -> int:
    """Take customers from a dish and its ancestors. Returns the tables closed on the last."""
    while dish > NONE and customers > 0:
        served = franchise.dishes[dish]
        customers, closed = min(customers, served.customers), wide(served.tables)
        if customers < served.customers:
            closed = wide(customers * (served.tables - 1) / (served.customers - 1) + 0.5)
        change = franchise.journal[franchise.journal_length[0]]
        franchise.journal_length[0] += 1
        change.dish, change.restaurant = dish, served.restaurant
        change.old_size, change.new_size = customers, closed
        _add_counts(franchise, dish, -customers, -closed)
        dish, customers = served.parent, closed
    return customers


@inlined
def _add_counts(franchise: Franchise, dish: int, customers: int, tables: int) -> None:
    served = franchise.dishes[dish]
    totals = franchise.restaurants[served.restaurant]
    served.customers, served.tables = served.customers + customers, served.tables + tables
    totals.customers, totals.tables = totals.customers + customers, totals.tables + tables
