"""Figure 3 of Blunsom and Cohn (2011): their fractional table counts against simulated ones.

All customers order one dish in one restaurant, through the sampler's own code.
"""

from typing import Any

import numba
import numpy as np

from ppl_pos.inference.collapsed.core import histograms
from ppl_pos.inference.collapsed.core.expected_tables import FRACTION, ExpectedTables, add_expected
from ppl_pos.inference.collapsed.core.franchise import (
    CHANGE,
    DISH,
    HYPER_GROUP,
    NONE,
    RESTAURANT,
    Franchise,
    commit,
    seat,
    unseat,
)

CONCENTRATION, BASE = 1.0, 0.25


def approximated(customers: int, discount: float) -> float:
    fractions = ExpectedTables(np.zeros(1, FRACTION), np.zeros(1, FRACTION))
    _add_fractions(_restaurant(customers, discount), fractions, customers)
    return float(fractions.dishes["tables"][0])


def simulated(customers: int, discount: float, runs: int) -> float:
    return _count_tables(_restaurant(customers, discount), customers, runs) / runs


def _restaurant(customers: int, discount: float) -> Franchise:
    dishes, bins = np.zeros(1, DISH), np.empty(customers + 3, histograms.BIN)
    dishes["parent"] = NONE
    histograms.clear(bins)
    hyper_groups = np.array([(discount, CONCENTRATION, BASE, False)], HYPER_GROUP)
    journal, length = np.empty(2 * customers, CHANGE), np.zeros(1, np.int64)
    rng = np.zeros(1, np.uint64)
    return Franchise(hyper_groups, np.zeros(1, RESTAURANT), dishes, bins, journal, length, rng)


@numba.njit
def _add_fractions(franchise: Franchise, fractions: ExpectedTables, customers: int) -> None:
    for _ in range(customers):
        add_expected(franchise, fractions, 0, 1.0, BASE)


@numba.njit
def _count_tables(franchise: Franchise, customers: int, runs: int) -> Any:
    tables = 0
    for _ in range(runs):
        for _ in range(customers):
            seat(franchise, 0, BASE)
        tables += franchise.dishes[0].tables
        for _ in range(customers):
            unseat(franchise, 0)
        commit(franchise)
    return tables


def main() -> None:
    discounts = (0.1, 0.5, 0.8, 0.9)
    print("| Customers |", " | ".join(f"a = {a}" for a in discounts), "|")
    print("|---" * (len(discounts) + 1) + "|")
    for customers in (3, 10, 100, 1000):
        cells = (
            f"{approximated(customers, a):.2f} / {simulated(customers, a, 100_000):.2f}"
            for a in discounts
        )
        print(f"| {customers} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
