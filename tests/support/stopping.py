"""Cutting a fit off part-way, and counting the iterations that a fit really makes."""

from contextlib import contextmanager

import pytest

from ppl_pos.estimators.problem import Monitor
from ppl_pos.fitting import keeping


class KilledError(Exception):
    pass


@contextmanager
def iterations(most=None, stop=KilledError):
    """Yields the numbers of those that are reported. One more than `most` raises `stop`.

    A kill gives the fit no chance to write, so it then has a checkpoint after each iteration.
    """
    numbers, report = [], Monitor.report

    def counted(monitor, objective=None):
        if len(numbers) == most:
            raise stop
        numbers.append(monitor.done)
        report(monitor, objective)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Monitor, "report", counted)
        if most is not None and stop is KilledError:
            patch.setattr(keeping, "CHECKPOINT_SECONDS", 0)
            patch.setattr(keeping, "SWEEPING_PER_WRITING", 0)
        yield numbers


def cut_off(call, after):
    with iterations(after), pytest.raises(KilledError):
        call()
