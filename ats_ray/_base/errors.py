"""The errors that we raise, and the wording that they share."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")


class InputError(ValueError):
    """Something that the user gave cannot be used. The command line exits with status 2."""


class RunError(RuntimeError):
    """A run could not go on. The command line exits with status 1."""


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended a run, which was saved first."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks."""


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    fix = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names) or 'nothing'}."
    return InputError(f"Unknown {kind} {name!r}; {fix}")


def look_up(kind: str, name: str, table: Mapping[str, T]) -> T:
    if name not in table:
        raise unknown(kind, name, table)
    return table[name]


def refuse_unknown_keywords(kind: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Answer a misspelt keyword with the nearest known one, and keep the signature for editors."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
            for name in keywords:
                if name not in known:
                    raise unknown(kind, name, known)
            return function(*arguments, **keywords)

        return checked

    return decorate
