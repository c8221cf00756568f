"""Running the same tasks in this process or on Dask workers."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, Protocol

from torchdenoise.errors import InputError, whole_number
from torchdenoise.io.problems import require
from torchdenoise.threads import Mapper, in_order, threaded


class DaskClient(Protocol):
    """A ``distributed.Client``. Dask is an extra, so its own class cannot be named here."""

    def submit(self, func: Callable[..., Any], /, *, pure: bool) -> Any: ...
    def nthreads(self) -> Any: ...


@contextmanager
def connected(workers: int = 0, address: str | None = None) -> Iterator[Any]:
    """A client of the scheduler at ``address``, of a new local cluster, or None to work in this process."""
    whole_number("cluster.workers", workers, 0, 4096)
    if not workers and not address:
        yield None
        return
    distributed = require("distributed", "cluster", "dask[distributed]", "A cluster")
    if address:
        try:
            client = distributed.Client(address, timeout=15)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {address}. Start it, or check cluster.address.") from error
        with client:
            yield client
        return
    settings = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        # Dask starts an HTTP server even without a dashboard, by default on the dashboard's port.
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "silence_logs": logging.ERROR,
    }
    from dask import config

    with (
        config.set({f"distributed.{node}.http.routes": [] for node in ("scheduler", "worker")}),
        # A daemon may not start processes, which a training on several devices does.
        config.set({"distributed.worker.daemon": False}),
        distributed.LocalCluster(n_workers=workers, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def capacity(client: DaskClient) -> int:
    return max(1, sum(client.nthreads().values()))


def mapper_on(client: DaskClient | None) -> Mapper:
    return threaded if client is None else partial(_map_in_order, client)


def _map_in_order(client: DaskClient, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Dask reruns the tasks of a worker that is lost. Workers are counted at each step, since more may arrive."""
    return in_order(
        lambda item: client.submit(partial(function, item), pure=False), items, lambda: 2 * capacity(client)
    )


@contextmanager
def mapper_in_worker(groups: int) -> Iterator[Mapper]:
    """Yield a mapper for one of some ``groups``. Each pass over the data looks anew for workers that no group needs."""
    from distributed import get_client, worker_client

    shared = None
    thread = threading.current_thread()

    def mapper(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        nonlocal shared
        # Only the task's own thread can give up its place in the worker's pool.
        if shared is None and threading.current_thread() is thread and capacity(get_client()) > groups:
            shared = stack.enter_context(worker_client())
        return mapper_on(shared)(function, items)

    with ExitStack() as stack:
        yield mapper
