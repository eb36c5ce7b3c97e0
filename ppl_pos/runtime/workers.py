"""Calling a function in another process: on this machine, or on a Dask cluster.

A call travels as one pickle, with the functions of users' files by value. So workers need ppl-pos
and no shared disk, and the scheduler can repeat the call if its worker dies.
"""

import os
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from importlib.metadata import version
from multiprocessing import resource_tracker
from queue import Empty, SimpleQueue
from typing import Any, Protocol, TypeVar

import cloudpickle
import psutil

from ppl_pos.errors import InputError
from ppl_pos.runtime.stopping import on_stop

Result = TypeVar("Result")

_POLL_SECONDS = 0.1
_CONNECT_SECONDS = 10


class Workers(Protocol):
    """Other processes, in which functions can be called."""

    def call(self, function: Callable[[], Result], while_waiting: Callable[[], None]) -> Result:
        """Call a function on a worker. Several threads may do so at once.

        while_waiting: is called again and again meanwhile, and cancels the call by raising.
        """


class _Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    def call(self, function: Callable[[], Result], while_waiting: Callable[[], None]) -> Result:
        import distributed

        payload = _pack(function)
        future = self._client.submit(_run, payload, version("ppl-pos"), pure=False)
        try:
            while not future.done():
                while_waiting()
                time.sleep(_POLL_SECONDS)
            return pickle.loads(future.result())
        except distributed.KilledWorker:
            raise InputError("each worker that took it died, perhaps for lack of memory") from None
        except distributed.CancelledError as error:
            raise InputError(f"the scheduler dropped the work: {error}") from None
        finally:
            future.release()


class _Processes:
    """A process for each call in flight, so that one that dies takes no other with it.

    They are loky's, since those of `multiprocessing` would run the user's main script again.
    """

    def __init__(self) -> None:
        self._idle: SimpleQueue[Any] = SimpleQueue()
        self._started: list[Any] = []

    def call(self, function: Callable[[], Result], while_waiting: Callable[[], None]) -> Result:
        try:
            process = self._idle.get_nowait()
        except Empty:
            import loky

            process = loky.ProcessPoolExecutor(1, initializer=_follow, initargs=(os.getpid(),))
            self._started.append(process)
            if os.name == "posix":  # the child inherits this mask, so Ctrl-C cannot hit its start
                resource_tracker.ensure_running()  # first, since starting it resets the mask
                signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        future: Future = process.submit(_run, _pack(function), version("ppl-pos"))
        while not wait([future], _POLL_SECONDS).done:
            while_waiting()
        if isinstance(future.exception(), BrokenProcessPool):
            while_waiting()  # a signal to stop may have reached it first
            raise InputError("its process died, perhaps for lack of memory")
        self._idle.put(process)
        return pickle.loads(future.result())

    def close(self) -> None:
        for pool in self._started:
            pool.shutdown(kill_workers=True)


def _follow(parent: int) -> None:
    """Make a worker ignore Ctrl-C, and exit when its parent does, even if that is killed."""

    def watch() -> None:
        _outlive(parent)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _outlive(pid: int) -> None:
    """Wait for the end of an older process. On Windows, `os.getppid` would never show it."""
    with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
        process = psutil.Process(pid)
        if process.create_time() > psutil.Process().create_time():
            return  # the pid has been reused; `is_running` detects any later reuse
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)


@contextmanager
def connect(scheduler: str | None) -> Iterator[Workers]:
    """Connect to the Dask scheduler at this address, or else start local worker processes."""
    if scheduler is None:
        processes = _Processes()
        try:
            with on_stop(processes.close), warnings.catch_warnings():
                # loky renews a process that has grown, as one does that imports torch.
                warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while some")
                yield processes
        finally:
            processes.close()
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: in a clone of ppl-pos, run pip install '.[dask]'"
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client, warnings.catch_warnings():
        # Data that is scattered, as this warning advises, is lost with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        if not client.nthreads():
            warnings.warn(f"{scheduler} has no workers yet, so this waits for one", stacklevel=3)
        yield _Cluster(client)


def _pack(function: Callable) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"the program cannot be sent to a worker: {error}") from None


def _run(payload: bytes, release: str) -> bytes:
    if version("ppl-pos") != release:
        raise InputError(f"a worker has ppl-pos {version('ppl-pos')}, but this is {release}")
    return cloudpickle.dumps(pickle.loads(payload)())
