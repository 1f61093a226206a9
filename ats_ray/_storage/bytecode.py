"""Functions' code from one Python to another. Imports only the standard library.

Bytecode belongs to one minor version of Python: in another it crashes the interpreter, or computes something else. So a
function's source is stored beside its bytecode, and another Python compiles that. `fields` are the arguments of
`types.CodeType`, as a pickle holds them.
"""

import __future__

import ast
import dis
import functools
import hashlib
import linecache
import opcode
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from types import CodeType
from typing import Any

PYTHON = "{}.{}".format(*sys.version_info)
_FIELDS, _BYTECODE, _CONSTANTS, _NAMES, _NAME, _FIRST_LINE, _LINES, _FREE = 18, 6, 7, 8, 11, 13, 14, 16
_Function = ast.Lambda | ast.FunctionDef


def label(fields: Sequence[Any]) -> str:
    """What tells one piece of code from the others in a pickle."""
    numbers = [each for each in fields[_CONSTANTS] if isinstance(each, int | float)]  # strings may lose their keys
    marks = [fields[field] for field in (_BYTECODE, _NAMES, _NAME, _FIRST_LINE, _LINES, _FREE)]
    return hashlib.sha256(ascii((marks, numbers)).encode()).hexdigest()[:16]


def source_of(code: CodeType) -> str | None:
    """A program from which `recompiled` makes this code again. None unless it gives the very same bytecode here."""
    try:
        functions, imported = _parsed("".join(linecache.getlines(code.co_filename)))
    except (SyntaxError, ValueError):
        return None
    future = ["from __future__ import annotations"] * bool(code.co_flags & __future__.annotations.compiler_flag)
    used = {name for part in _with_nested(code) for name in part.co_names}
    # A call on an imported name compiles differently, except where a notebook compiles each statement alone.
    for imports in ([f"import {name}" for name in sorted(imported & used)], []):
        for function in functions.get(code.co_firstlineno, ()):
            program = _enclosed(function, code.co_freevars, [*future, *imports])
            with suppress(SyntaxError, ValueError):
                if _essence(_innermost(program)) == _essence(code):
                    return ast.unparse(program)
    return None


def recompiled(fields: Sequence[Any], source: str | None, refusal: str) -> CodeType:
    """Another Python's code, from its source. Without one, code that raises InputError(refusal) when it is called."""
    free = tuple(fields[_FREE])
    with suppress(SyntaxError):
        if source and (code := _innermost(source)).co_freevars == free:
            return code
    body = f"[{', '.join(free)}]; raise __import__('ats_ray').InputError({refusal!r})"
    function = ast.parse(f"def refused(*_arguments, **_options): {body}").body[0]
    assert isinstance(function, ast.FunctionDef)
    return _innermost(_enclosed(function, free, []))


def is_native(fields: Sequence[Any]) -> bool:
    """Whether bytecode of unknown origin reads as this Python's.

    Each version numbers its instructions anew, or changes how much cache follows them. What passes from another version
    uses only instructions that the two have in common.
    """
    if len(fields) != _FIELDS:
        return False
    operations, arguments = fields[_BYTECODE][::2], fields[_BYTECODE][1::2]
    place, argument, starts, targets = 0, 0, set[int](), set[int]()
    while place < len(operations):
        operation, name = operations[place], opcode.opname[operations[place]]
        following, argument = place + 1 + _caches(operation), argument | arguments[place]
        if not operation or name not in opcode.opmap or any(operations[place + 1 : following]):
            return False
        if operation in dis.hasjrel:
            targets.add(following + (-argument if "BACKWARD" in name else argument))
        starts.add(place)
        place, argument = following, argument << 8 if name == "EXTENDED_ARG" else 0
    return place == len(operations) and opcode.opmap["RESUME"] in operations and targets <= starts


def _caches(operation: int) -> int:
    sizes: Any = vars(opcode)["_inline_cache_entries"]
    return int(sizes.get(opcode.opname[operation], 0) if isinstance(sizes, dict) else sizes[operation])


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[dict[int, list[_Function]], set[str]]:
    """A file's functions by their first lines, and the names that it imports outside them."""
    tree, functions = ast.parse(text), dict[int, list[_Function]]()
    for node in ast.walk(tree):
        if isinstance(node, _Function):
            first = min(part.lineno for part in (node, *getattr(node, "decorator_list", ())))
            functions.setdefault(first, []).append(node)
    return functions, set(_imports(tree))


def _imports(node: ast.AST) -> Iterator[str]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.alias):
            yield child.asname or child.name.partition(".")[0]
        elif not isinstance(child, _Function | ast.ClassDef):
            yield from _imports(child)


def _enclosed(function: _Function, free: Sequence[str], preamble: list[str]) -> ast.Module:
    """The function inside another, which binds its free variables. The program is compiled, and never run."""
    name = getattr(function, "name", None)
    scope = "pass" if name is None or name in free else f"global {name}"
    program = ast.parse("\n".join([*preamble, f"def _({', '.join(free)}): {scope}"]))
    outer = program.body[-1]
    assert isinstance(outer, ast.FunctionDef)
    outer.body.append(ast.copy_location(ast.Expr(function), function) if isinstance(function, ast.Lambda) else function)
    return program


def _innermost(program: ast.Module | str) -> CodeType:
    code = compile(program, "<stored>", "exec", dont_inherit=True)
    for _ in range(2):
        code = [each for each in code.co_consts if isinstance(each, CodeType)][-1]
    return code


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _with_nested(each)


def _essence(code: CodeType) -> list[Any]:
    return [
        (part.co_code, part.co_names, part.co_varnames, part.co_freevars, part.co_argcount)
        + tuple((type(each), each) for each in part.co_consts if not isinstance(each, CodeType))
        for part in _with_nested(code)
    ]
