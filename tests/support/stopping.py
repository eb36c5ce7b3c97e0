"""Cutting a fit off part-way, and counting the iterations that a fit really makes."""

import signal
import threading
from contextlib import contextmanager, suppress

import pytest

from ppl_pos.estimators.problem import Monitor
from ppl_pos.runtime import checkpointer
from ppl_pos.runtime.threads import StoppedError


class KilledError(Exception):
    pass


@contextmanager
def iterations(most=None, ctrl_c=False):
    """Yields the numbers of those that are reported. The fit is killed after `most` of them.

    A kill gives the fit no chance to write, so it then has a checkpoint after each iteration.
    """
    numbers, report = [], Monitor.report

    def counted(monitor, objective=None):
        if len(numbers) == most:
            raise KilledError
        numbers.append(monitor.done)
        if ctrl_c and len(numbers) == most:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            with suppress(StoppedError):
                while True:
                    monitor._checkpointer.check_cancelled()
        report(monitor, objective)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Monitor, "report", counted)
        if most is not None and not ctrl_c:
            patch.setattr(checkpointer, "CHECKPOINT_SECONDS", 0)
            patch.setattr(checkpointer, "SWEEPING_PER_WRITING", 0)
        previous = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        try:
            yield numbers
        finally:
            signal.signal(signal.SIGUSR1, previous)


def cut_off(call, after):
    with iterations(after), pytest.raises(KilledError):
        call()
