"""Lets the fits of one comparison reuse what they have in common: vetoes, cross-spectra and closed forms."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torchdenoise.estimation.setup import Setup
from torchdenoise.sources import Source

Result = TypeVar("Result")


@dataclass
class _Store:
    """Only the latest source's results are kept, as earlier ones were pilots."""

    source: Source | None = None
    results: dict[Hashable, Any] = field(default_factory=dict)


_store: ContextVar[_Store | None] = ContextVar("store", default=None)


@contextmanager
def sharing(wanted: bool) -> Iterator[None]:
    """For fits that have one veto and device, and whose data do not change meanwhile."""
    token = _store.set(_Store() if wanted else None)
    try:
        yield
    finally:
        _store.reset(token)


def shared(setup: Setup, what: Hashable, work: Callable[[], Result]) -> Result:
    """The result of ``work``, or what it gave for the same data and settings before."""
    store, options = _store.get(), setup.options
    # Otherwise the two solvers split the data into different folds.
    if store is None or options.regularize != "auto":
        return work()
    if store.source is not setup.source:
        store.source, store.results = setup.source, {}
    products = tuple(options.products(len(setup.source.input_names)))
    key = what, setup.framing, setup.precision, options.auto_veto, options.latency, products
    if key not in store.results:
        store.results[key] = work()
    result: Result = store.results[key]
    return result


def is_sharing() -> bool:
    return _store.get() is not None
