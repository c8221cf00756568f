"""Lets the fits of one comparison reuse what they have in common: vetoes, cross-spectra and closed forms."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from torchdenoise.solvers.setup import Setup

Result = TypeVar("Result")


# By the identity of each source, for as long as that lives.
_store: ContextVar[dict[int, dict[Hashable, Any]] | None] = ContextVar("store", default=None)


@contextmanager
def sharing(wanted: bool) -> Iterator[None]:
    """For fits that have one veto and device, and whose data do not change meanwhile."""
    store: dict[int, dict[Hashable, Any]] = {}
    token = _store.set(store if wanted else None)
    try:
        yield
    finally:
        _store.reset(token)
        store.clear()


def shared(setup: Setup, what: Hashable, work: Callable[[], Result]) -> Result:
    """The result of ``work``, or what it gave for the same data and settings before."""
    store, options = _store.get(), setup.options
    # Otherwise the two solvers split the data into different folds.
    if store is None or options.regularize != "auto":
        return work()
    if (source := id(setup.source)) not in store:
        weakref.finalize(setup.source, store.pop, source, None)
    results = store.setdefault(source, {})
    products = tuple(options.products(len(setup.source.input_names)))
    key = what, setup.framing, setup.precision, options.auto_veto, options.latency, products
    if key not in results:
        results[key] = work()
    result: Result = results[key]
    return result


def is_sharing() -> bool:
    return _store.get() is not None
