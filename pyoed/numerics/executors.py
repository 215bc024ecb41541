"""Running independent tasks, here or on a user's executor, with the same results either way."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from pyoed.errors import InputTypeError
from pyoed.numerics.deadline import Deadline, Stopped

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

POLL = 0.05  # seconds between looks at the deadline while a task runs elsewhere
GRACE = 0.75  # seconds for running tasks to hand back what they have after a stop


def as_executor(executor: Any) -> Executor | None:
    """An executor, also from a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputTypeError(f"executor must be a concurrent.futures.Executor or a Dask client, got {executor!r}.")
    return executor


def run_tasks(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], executor: Any = None, deadline: Deadline | None = None
) -> Iterator[Outcome]:
    """`function` of each task, in order. Both must pickle, and a task must carry its own seed.

    Once the `deadline` stops, no further task starts, and those that do not end within `GRACE` seconds are left out.
    So are tasks that raise `Stopped`. Tasks that have not started are also cancelled when the caller stops early or
    one of them raises.
    """
    pool, deadline = as_executor(executor), deadline or Deadline()
    if pool is None:
        for task in tasks:
            if deadline.stopped:
                return
            yield from _run(function, task)
        return
    futures = [pool.submit(_run, function, task) for task in tasks]
    try:
        for index, future in enumerate(futures):
            while not (deadline.stopped or _ends(future, POLL)):
                pass
            if deadline.stopped:
                yield from _salvage(futures[index:])
                return
            yield from future.result()
    finally:
        for future in futures:
            future.cancel()


def _ends(future: Future[Any], seconds: float) -> bool:
    """Whether a task has ended after waiting at most that long."""
    with suppress(TimeoutError, CancelledError):
        future.exception(timeout=max(seconds, 0.0))
    return future.done()


def _salvage(futures: Sequence[Future[list[Outcome]]]) -> Iterator[Outcome]:
    """The outcomes that are ready, or nearly, at a stop. Ctrl-C in a terminal also reaches the worker processes."""
    started = [future for future in futures if not future.cancel()]
    last = time.time() + GRACE
    for future in started:
        ended = _ends(future, last - time.time())
        if ended and not isinstance(future.exception(), KeyboardInterrupt | BrokenExecutor):
            yield from future.result()


def _run(function: Callable[[Task], Outcome], task: Task) -> list[Outcome]:
    """The task's outcome, or none if it was stopped. Dask would log that exception as an error."""
    with single_threaded_blas(), suppress(Stopped):
        return [function(task)]
    return []


_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # an entry for each caller inside; the first holds the limiter


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Our matrices are small, and BLAS threads that spin after each product take the kernels' cores."""
    from threadpoolctl import threadpool_limits

    with _blas_lock:
        _blas_limits.append(None if _blas_limits else threadpool_limits(1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            if limiter := _blas_limits.pop():
                limiter.restore_original_limits()
