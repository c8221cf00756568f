"""Objects that a user plugs in, such as a loss, a logger or a feature module, and how they are built."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from torchdenoise.errors import InputError

# An object, or a class, a partial or a function that makes one. Every ``torch.nn.Module`` can be called too.
Component: TypeAlias = Callable[..., Any]


def name_of(component: Any) -> str:
    """Return the name of an object's class, or of a class or function, also through a partial."""
    inner = component.func if isinstance(component, partial) else component
    return inner if isinstance(inner, str) else str(getattr(inner, "__name__", type(inner).__name__))


def fingerprint(component: Any) -> list[str]:
    """Return text that changes with a component's code or plain settings, and is the same in every process."""
    inner = component.func if isinstance(component, partial) else component
    is_object = not (inspect.isclass(inner) or inspect.isroutine(inner))
    try:
        code = inspect.getsource(type(inner) if is_object else inner)
    except (OSError, TypeError):
        code = ""
    settings = dict(getattr(component, "keywords", {}))
    if inspect.isfunction(inner):
        settings |= inspect.getclosurevars(inner).nonlocals
    elif is_object:
        settings |= getattr(inner, "__dict__", {})
    # The usual text of an object holds its address, which differs between processes.
    return [name_of(component), code, re.sub(r" at 0x[0-9a-f]+", "", repr(sorted(settings.items())))]


def built(role: str, component: Any, **known: Any) -> Any:
    """Return the object itself, or what a class, a partial or a function makes when it is called.

    It gets those of the ``known`` keywords that it names and has not been given. A function that needs other
    arguments too is no maker but the object itself, as a loss that is a plain function is.
    """
    inner = component.func if isinstance(component, partial) else component
    if not (inspect.isclass(inner) or inspect.isfunction(inner)):
        return component
    given = component.keywords if isinstance(component, partial) else {}
    try:
        parameters = inspect.signature(component).parameters
        if inspect.isfunction(inner) and not set(required_arguments(component)) <= set(known):
            return component
        return component(**{name: value for name, value in known.items() if name in parameters and name not in given})
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The {role} {name_of(component)} cannot be built: {error}. Check its arguments.") from error


def required_arguments(function: Any) -> list[str]:
    """Return the names of the arguments that a call must give."""
    return [
        name
        for name, own in inspect.signature(function).parameters.items()
        if own.default is own.empty and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
    ]
