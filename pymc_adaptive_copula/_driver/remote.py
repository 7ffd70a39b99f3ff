"""Runs functions of a model on an executor, whose workers each unpack the model once."""

import threading
import uuid
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from functools import cached_property
from typing import Any

import cloudpickle

from .._blas import single_threaded_blas

# What this process holds: as the owner of a run, and as a worker for its latest few runs.
_OWNED: dict[str, Any] = {}
_RECEIVED: OrderedDict[str, Any] = OrderedDict()
_MOST_RECEIVED = 4
_UNPACKING = threading.Lock()


class Stopped(Exception):
    """The run was interrupted, or another chain failed."""


def _work(
    token: str, payload: bytes | None, nonce: str, function: Callable[..., Any], *arguments: Any
) -> Any:
    """Return None if the cargo is not here yet. The nonce keeps Dask from reusing that answer."""
    with _UNPACKING:
        cargo = _OWNED.get(token) or _RECEIVED.get(token)
        if cargo is None and payload is not None:
            cargo = _RECEIVED[token] = cloudpickle.loads(payload)
            if len(_RECEIVED) > _MOST_RECEIVED:
                _RECEIVED.popitem(last=False)
    if cargo is None:
        return None
    with single_threaded_blas:
        return function(cargo, *arguments)


def worker_count(executor: Any) -> int:
    """Guess an executor's size, which has no public interface. It only sets the size of tasks."""
    if hasattr(executor, "_client") and hasattr(executor._client, "nthreads"):
        return sum(executor._client.nthreads().values()) or 32
    return getattr(executor, "_max_workers", None) or 32


class Remote:
    """An executor, and a cargo that is sent only to the workers that ask for it.

    Threads and freshly forked workers have the cargo already. A worker that replaces a dead one
    asks like any other.
    """

    def __init__(self, executor: Executor, cargo: Any, stop: threading.Event) -> None:
        self.workers = worker_count(executor)
        self._executor, self._stop, self._token = executor, stop, uuid.uuid4().hex
        _OWNED[self._token] = cargo

    def close(self) -> None:
        """Let go of the cargo. The executor stays open."""
        del _OWNED[self._token]

    @cached_property
    def _payload(self) -> bytes:
        try:
            return cloudpickle.dumps(_OWNED[self._token])
        except Exception as error:
            raise TypeError(
                f"The model cannot be sent to worker processes: {error}. Use a "
                "ThreadPoolExecutor, or cores=1 and no executor."
            ) from error

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Yield ``function(cargo, *task)`` for each task, in order."""
        running: dict[Future[Any], tuple[list[Any], tuple[Any, ...]]] = {}

        def submit(slot: list[Any], task: tuple[Any, ...], payload: bytes | None) -> None:
            nonce = uuid.uuid4().hex
            future = self._executor.submit(_work, self._token, payload, nonce, function, *task)
            running[future] = slot, task

        slots: deque[list[Any]] = deque()
        try:
            for task in tasks:
                slots.append([])
                submit(slots[-1], task, None)
            while slots:
                if self._stop.is_set():
                    raise Stopped
                for future in wait(running, 0.1, FIRST_COMPLETED).done:
                    slot, task = running.pop(future)
                    if (result := future.result()) is None:
                        submit(slot, task, self._payload)
                    else:
                        slot.append(result)
                while slots and slots[0]:
                    yield slots.popleft()[0]
        finally:
            # Dask cannot cancel these futures: it runs them anyway, and logs an error for each.
            if isinstance(self._executor, ProcessPoolExecutor | ThreadPoolExecutor):
                for future in running:
                    future.cancel()
