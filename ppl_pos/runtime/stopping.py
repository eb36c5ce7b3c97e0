"""Ending a command on Ctrl-C or SIGTERM, within two seconds and with its folders in order.

Python's own `KeyboardInterrupt` waits for the main thread, is lost in some callbacks, and can crash
a library that is half imported. So a command never raises it: a thread ends the process instead.
"""

import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

_GRACE_SECONDS = 1.25  # for chains to reach the end of a sweep and save themselves
_EXIT_STATUS = 130

stop_requested = threading.Event()
_changed = threading.Condition()  # guards the three lists
_delays: list[object] = []
_actions: list[Callable[[], object]] = []
_substitutes: list[Callable[[], object]] = []


@cache
def stop_on_signals() -> None:
    """Take over both signals for good. Call it from the main thread, as early as possible."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    signal.signal(signal.SIGTERM, lambda *_: None)
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # as in a shell's background job
        signal.signal(signal.SIGINT, lambda *_: None)
    # A helper process frees the semaphores of a grid's workers after a stop, and would complain.
    filters = os.getenv("PYTHONWARNINGS"), "ignore:resource_tracker"
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
    threading.Thread(target=_watch, args=(reader,), daemon=True).start()


def wait_if_stopping() -> None:
    """Block for good if a stop has begun, so that no error that it causes is printed."""
    if stop_requested.is_set():
        threading.Event().wait()


@contextmanager
def on_stop(action: Callable[[], object]) -> Iterator[None]:
    """Call an action if Ctrl-C or SIGTERM ends the block. It may find its work done already."""
    with _changed:
        _actions.append(action)
    is_due = False
    try:
        yield
    except KeyboardInterrupt:  # outside a command
        action()
        raise
    except BaseException:
        is_due = stop_requested.is_set()
        raise
    finally:
        if not is_due:
            with _changed:
                _actions.remove(action)


@contextmanager
def delaying_stop() -> Iterator[None]:
    """Make a stop wait for the end of the block, for at most `_GRACE_SECONDS`."""
    with _listed(_delays, object()):
        yield


@contextmanager
def instead_of_stopping(action: Callable[[], object]) -> Iterator[None]:
    """Let the first signal within the block call an action, and not end the command."""
    with _listed(_substitutes, action):
        yield


@contextmanager
def _listed(entries: list, entry: object) -> Iterator[None]:
    with _changed:
        entries.append(entry)
    try:
        yield
    finally:
        with _changed, suppress(ValueError):
            _changed.notify_all()
            entries.remove(entry)


def _watch(signals: socket.socket) -> None:
    while True:
        if signals.recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
            continue
        with _changed:  # after the wait it is never released, so nothing new is begun
            if _substitutes:
                threading.Thread(target=_substitutes.pop(), daemon=True).start()
                continue
            stop_requested.set()
            _changed.wait_for(lambda: not _delays, _GRACE_SECONDS)
            for action in reversed(_actions):
                with suppress(Exception):
                    action()
            os._exit(_EXIT_STATUS)
