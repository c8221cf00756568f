"""Running independent pieces of work side by side.

The arrays here are too small for PyTorch to split well between cores. A piece per thread keeps each core's
data in its own cache.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain, islice
from typing import Any, TypeVar

import torch

from torchdenoise.progress import tracked

# More cores than this are shared out within each piece, which bounds memory.
MAX_WORKERS = 4
_state = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []
Result = TypeVar("Result")

# Runs a function over independent spans of time and yields results in order, like the built-in ``map``.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


@lru_cache(maxsize=4)
def _pool(cores: int, _process: int) -> ThreadPoolExecutor:
    workers = min(cores, MAX_WORKERS)
    pool, ready = ThreadPoolExecutor(workers, "torchdenoise"), threading.Barrier(workers)

    def prepare(_: int) -> None:
        _state.is_worker = True
        torch.set_grad_enabled(False)
        # The first call settles this thread's default, which would otherwise undo the second.
        torch.get_num_threads()
        torch.set_num_threads(cores // workers)
        ready.wait()

    list(pool.map(prepare, range(workers)))
    # The workers also changed the default for threads yet to start.
    torch.set_num_threads(cores)
    return pool


@contextmanager
def serially(wanted: bool) -> Iterator[None]:
    """Turn ``threaded`` into ``map``, for arrays so large that a copy per thread costs more than it gains."""
    before = getattr(_state, "serial", False)
    _state.serial = before or wanted
    try:
        yield
    finally:
        _state.serial = before


@lru_cache(maxsize=1)
def _blas_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep NumPy's and SciPy's matrix products on one thread. On small matrices, more only wait for each other."""
    # The limit holds for the whole process, so only the last of several threads lifts it.
    with _blas_lock:
        _blas_limits.append(_blas_limits[0] if _blas_limits else _blas_pools().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Let a fit make ordinary tensors, which a training can use, also inside ``torch.inference_mode``."""
    has_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
        yield


def in_order(submit: Callable[[Any], Any], items: Iterable[Any], ahead: Callable[[], int]) -> Iterator[Any]:
    """The results of futures. Only a few run ``ahead`` of the reader, so memory stays bounded."""
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(submit(item))
            while len(pending) > ahead():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
        wait([future for future in pending if isinstance(future, Future)])


def threaded(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Like ``map``. With gradients on, with one core or item, or inside another such map, it is ``map``."""
    return map(function, items) if getattr(_state, "serial", False) else _on_workers(function, items)


def for_each_part(function: Callable[[Any], None], parts: Iterable[Any]) -> None:
    """For work on parts of one array. That needs no copies, so ``serially`` does not apply."""
    deque(_on_workers(function, parts), maxlen=0)


def _on_workers(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    cores, rest = torch.get_num_threads(), iter(items)
    if cores == 1 or torch.is_grad_enabled() or getattr(_state, "is_worker", False):
        return map(function, rest)
    first = list(islice(rest, 2))
    if len(first) < 2:
        return map(function, first)
    pool = _pool(cores, os.getpid())
    return in_order(lambda item: pool.submit(function, item), chain(iter(first), rest), lambda: min(cores, MAX_WORKERS))


def by_name(function: Callable[[str], Result], names: Iterable[str], task: str) -> dict[str, Result]:
    """For work that needs no gradients, with its progress announced as ``task``."""
    names = list(names)
    with torch.no_grad():
        results = threaded(function, names)
        return {name: next(results) for name in tracked(names, task)}
