"""Giving several subcommands the same options, declared once."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any


def with_options(
    *declarations: Callable[..., None],
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the declarations' parameters to a command, which gets them as a dict in its first.

    A later declaration of a name replaces an earlier one.
    """
    shared = {
        name: parameter
        for declaration in declarations
        for name, parameter in inspect.signature(declaration).parameters.items()
    }

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def run(**arguments: Any) -> None:
            command({name: arguments.pop(name) for name in shared}, **arguments)

        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def declaring(earlier: Callable[..., None]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Put an earlier declaration's parameters before a declaration's own."""

    def decorate(declaration: Callable[..., None]) -> Callable[..., None]:
        both = [
            p
            for each in (earlier, declaration)
            for p in inspect.signature(each).parameters.values()
        ]
        declaration.__signature__ = inspect.Signature(both)  # type: ignore[attr-defined]
        return declaration

    return decorate
