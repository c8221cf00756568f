"""Running the same tasks in this process or on Dask workers."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

from torchdenoise.errors import InputError, whole_number
from torchdenoise.io.readers.extras import require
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
        "silence_logs": logging.ERROR,
    }
    with (
        distributed.LocalCluster(n_workers=workers, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def capacity(client: DaskClient) -> int:
    return max(1, sum(client.nthreads().values()))


def mapper_on(client: DaskClient | None) -> Mapper:
    return threaded if client is None else partial(_map_in_order, client)


def _map_in_order(client: DaskClient, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Dask reruns the tasks of a worker that is lost."""
    return in_order(lambda item: client.submit(partial(function, item), pure=False), items, 2 * capacity(client))


def _with_spans_shared(task: Callable[[Any, Mapper], Any], group: Any) -> Any:
    from distributed import worker_client

    with worker_client() as client:
        return task(group, mapper_on(client))


def run_groups(
    task: Callable[[Any, Mapper], Any], groups: list[Any], client: DaskClient | None
) -> Iterator[tuple[Any, Any]]:
    """Yield each group with ``task(group, mapper)``, or with the exception if it kept killing its worker.

    With fewer groups than workers, each group also shares out its spans of time.
    """
    if client is None:
        yield from ((group, task(group, threaded)) for group in groups)
        return
    from distributed import KilledWorker, as_completed

    few = len(groups) < capacity(client)
    calls = (partial(_with_spans_shared, task, group) if few else partial(task, group, threaded) for group in groups)
    futures = {client.submit(call, pure=False): group for call, group in zip(calls, groups, strict=True)}
    for future in as_completed(futures):
        try:
            yield futures[future], future.result()
        except KilledWorker as error:
            yield futures[future], error
