"""Naming all faulty lines at once, so that one pass through the file can mend them."""

from collections.abc import Sequence

_MOST_SHOWN = 10


def fault_list(faults: Sequence[str], advice: str) -> str:
    """Join the first faults and the advice into one message, so that one edit can mend them all."""
    more = f"; and {len(faults) - _MOST_SHOWN:,} more" if len(faults) > _MOST_SHOWN else ""
    return f"{'; '.join(faults[:_MOST_SHOWN])}{more}. {advice}"
