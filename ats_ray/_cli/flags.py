"""Flags that commands share. Those for settings are made from Options, so the two cannot differ."""

import inspect
import json
from collections.abc import Callable, Collection
from typing import Annotated, Any, TypeVar

import typer

from ats_ray._base.errors import InputError
from ats_ray._base.settings import Options

Command = TypeVar("Command", bound=Callable[..., None])

Problem = Annotated[str, typer.Argument(help="A built-in problem's name, file.py:name, or a TOML run file.")]
RunDir = Annotated[str, typer.Argument(metavar="DIR", help="A run folder, as a path or URI.")]
Parameters = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A problem's parameter, such as dim=50.")
]
Out = Annotated[str | None, typer.Option(metavar="DIR", help="The run folder; by default a new one under runs/.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object; progress goes to standard error.")]


def with_settings(names: Collection[str] = tuple(Options.model_fields)) -> Callable[[Command], Command]:
    """Give a command that takes **settings a flag for each of these."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        flags = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None,
                annotation=Annotated[field.annotation, typer.Option(help=field.description, show_default=False)],
            )
            for name, field in Options.model_fields.items()
            if name in names
        ]
        command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in own + flags}
        return command

    return decorate


def parse_parameters(pairs: list[str] | None) -> dict[str, Any]:
    """Values are numbers, lists or true and false where they read as such, and otherwise text."""
    parameters: dict[str, Any] = {}
    for pair in pairs or []:
        name, equals, text = (part.strip() for part in pair.partition("="))
        if not (name and equals and text):
            raise InputError(f"--set {pair} has no name or no value; write it as NAME=VALUE, such as dim=50.")
        parameters[name.replace("-", "_")] = _parse_value(text)
    return parameters


def _parse_value(text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for parse in (json.loads, float, lambda numbers: [float(number) for number in numbers.split(",")]):
        try:
            return parse(text)
        except ValueError:
            continue
    return text
