"""Safe names for what a formula's Python code cannot spell, or would confuse.

formulaic makes identifiers of quoted names by blanking their odd characters, so that two names
can become one, and it lets a column hide a function. It is given aliases instead. Each alias
holds its name in hexadecimal, so it is unique, and can be undone without a table.
"""

import builtins
import re
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_NAME = re.compile(rf"{STRING}|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<called>\w+)(\.(?P<method>\w+)|\()")
_MODULES = ("np", "pd", "contr")
_ALIAS = re.compile(r"_borps_(quoted|called)_([0-9a-f]*)_")


def with_aliases(text: str, columns: Collection[str]) -> str:
    """Replace each name in backticks, and each called function that a column would hide."""

    def replace(match: re.Match[str]) -> str:
        if match["quoted"] is not None:
            return f"_borps_quoted_{match['quoted'].encode().hex()}_"
        name, method = match["called"], match["method"]
        is_function = not method or (name in _MODULES and not hasattr(pd.Series, method))
        if name in columns and is_function:
            return f"_borps_called_{name.encode().hex()}_{match[0][len(name) :]}"
        return match[0]

    return _NAME.sub(replace, text)


def quoted_throughout(code: str) -> str:
    """Quote a name wherever a piece of code uses it, if it does so once, as formulaic would."""
    quoted = {_name(match): match[0] for match in _ALIAS.finditer(code) if match[1] == "quoted"}
    variable = rf"{STRING}|(?<![\w.])[^\W\d]\w*\b(?!\(|\s*=[^=])"
    return re.sub(variable, lambda match: quoted.get(match[0], match[0]), code)


def without_aliases(text: str) -> str:
    """Return the text as the user wrote it."""
    return _ALIAS.sub(lambda m: f"`{_name(m)}`" if m[1] == "quoted" else _name(m), text)


def read_alias(identifier: str) -> tuple[str, bool]:
    """Return the name that an identifier stands for, and whether it is a hidden function."""
    match = _ALIAS.fullmatch(identifier)
    return (_name(match), match[1] == "called") if match else (identifier, False)


def alias_values(
    text: str, columns: Mapping[str, pd.Series], others: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the column, or else the other value, that each alias in the text stands for."""
    values = {}
    for match in _ALIAS.finditer(text):
        name = _name(match)
        is_column = match[1] == "quoted" and name in columns
        values[match[0]] = (
            columns[name] if is_column else others.get(name, vars(builtins).get(name))
        )
    return values


def _name(match: re.Match[str]) -> str:
    return bytes.fromhex(match[2]).decode()
