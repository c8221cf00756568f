"""Numerical code announces its progress here. Whoever wants to show it installs a listener."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Call ``listener(task, done, total)`` as work proceeds."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(task: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(task, done, total)


def tracked(items: Sequence[Item], task: str) -> Iterator[Item]:
    for done, item in enumerate(items):
        announce(task, done, len(items))
        yield item
    announce(task, len(items), len(items))
