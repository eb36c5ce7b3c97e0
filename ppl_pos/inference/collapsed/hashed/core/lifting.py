"""Taking a block's customers out of the counts for a moment, for the sake of a proposal.

Most visits change nothing, so the tables are left as they are. Those of a dish are taken to thin
out evenly, down to one. The journal notes the customers and tables that left, in place of sizes.
"""

from ppl_pos.inference.collapsed.core.franchise import NONE, Franchise
from ppl_pos.runtime.jit import inlined, wide

from .index import dish_of, reflect_journal
from .orders import SPELLED, Kitchen, letters_of


@inlined
def lift(kitchen: Kitchen, head: int, key: int, dish: int, customers: int) -> None:
    """Take out so many equal draws, which order this dish. What lies below a mixture stays."""
    route = kitchen.menu.routes[head]
    closed = _lift(kitchen.franchise, dish, customers)
    if closed > 0 and route.foot == SPELLED:
        level = kitchen.menu.routes[route.letters].level
        for letter in letters_of(kitchen.menu, route, key):
            own = dish_of(kitchen.franchise, kitchen.index, level, (key & route.inherited) | letter)
            _lift(kitchen.franchise, own, closed)


@inlined
def put_back(kitchen: Kitchen, first: int) -> None:
    """Undo all lifting since the journal had this length."""
    franchise = kitchen.franchise
    for change in franchise.journal[first : franchise.journal_length[0]]:
        _add(franchise, change.dish, change.old_size, change.new_size)
    reflect_journal(franchise, kitchen.index, first)
    franchise.journal_length[0] = first


@inlined
def _lift(franchise: Franchise, dish: int, customers: int) -> int:
    """Return how many tables closed on the last level."""
    while dish > NONE and customers > 0:
        served = franchise.dishes[dish]
        customers, closed = min(customers, served.customers), wide(served.tables)
        if customers < served.customers:
            closed = wide(customers * (served.tables - 1) / (served.customers - 1) + 0.5)
        change = franchise.journal[franchise.journal_length[0]]
        franchise.journal_length[0] += 1
        change.dish, change.restaurant = dish, served.restaurant
        change.old_size, change.new_size = customers, closed
        _add(franchise, dish, -customers, -closed)
        dish, customers = served.parent, closed
    return customers


@inlined
def _add(franchise: Franchise, dish: int, customers: int, tables: int) -> None:
    served = franchise.dishes[dish]
    totals = franchise.restaurants[served.restaurant]
    served.customers, served.tables = served.customers + customers, served.tables + tables
    totals.customers, totals.tables = totals.customers + customers, totals.tables + tables
