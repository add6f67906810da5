"""A knob's choices: which values may be one, how they are written down, and which one a logged value stands for."""

import ast
import contextlib
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pbco_dist.core.errors import InputError
from pbco_dist.core.values import TRUTH_PAIRS, fold, is_missing, numbers_spelt, plain

_WORDS = {"true": True, "false": False, "null": None, "inf": math.inf, "infinity": math.inf}
_TRUTH = {word: truth for pair in (("false", "true"), *TRUTH_PAIRS) for truth, word in enumerate(pair)}
_NUMBER = re.compile(r"[-+]?(?:(?P<whole>0|[1-9]\d*)|(\d+\.\d*|\.\d+|\d+(?=e))(e[-+]?\d+)?|inf(inity)?)", re.I | re.A)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", ()))


def checked_choice(value: Any) -> Any:
    """As it was given, but with Python's own types for NumPy's."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if type(value) in (list, tuple):
        return type(value)(map(checked_choice, value))
    if type(value) is dict:
        return {checked_choice(key): checked_choice(item) for key, item in value.items()}
    if not isinstance(value, str | int | float | None) or value != value:
        kinds = "text, a number, True, False or None, or a tuple, list or dict of those"
        raise InputError(f"the choice {value!r:.60} should be {kinds}, so that it can be saved.")
    return value


def as_literal(value: Any) -> str:
    """Text from which `from_literal` makes the same value. JSON would make a list of a tuple."""

    def bare(item: Any) -> Any:
        if isinstance(item, dict):
            return {bare(key): bare(inner) for key, inner in item.items()}
        return type(item)(map(bare, item)) if type(item) in (list, tuple) else plain(item)

    return repr([bare(value)])


def from_literal(text: str) -> Any:
    (value,) = _parsed(text)
    return value


class _Words(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(_WORDS[node.id.lower()])


def _parsed(text: str) -> Any:
    try:
        return ast.literal_eval(_Words().visit(ast.parse(text, mode="eval")))
    except (SyntaxError, KeyError, TypeError, RecursionError, MemoryError):
        raise ValueError(f"{text!r:.60} is no plain value") from None


def literal(text: str) -> Any:
    """The value that text spells in Python or JSON, or else the text without the spaces around it."""
    text = text.strip()
    if text.startswith(("(", "[", "{")):
        for spelling in (text, re.sub(r"(?<=[\d.]) +(?=[-\d])", ",", text)):  # NumPy prints no commas
            with contextlib.suppress(ValueError):
                if isinstance(found := checked_choice(_parsed(spelling)), list | tuple | dict):
                    return found
    if number := _NUMBER.fullmatch(text):
        return int(text) if number["whole"] and len(text) < 1000 else float(text)
    return None if text == "None" else _WORDS.get(text.lower(), text)


def identity(value: Any) -> Hashable:
    """The same for equal values, whichever library made them. True is not 1."""
    if isinstance(value, Mapping):
        return frozenset((identity(key), identity(item)) for key, item in value.items())
    if is_sequence(value):
        return tuple(map(identity, value))
    value = plain(value)
    return (bool, value) if isinstance(value, bool) else value if value.__hash__ else repr(value)


def _meanings(value: Any) -> set[Hashable]:
    """All that a value may have stood for before a file, a spreadsheet or a library changed it."""
    if isinstance(value, Mapping):
        return {frozenset((str(key), identity(item)) for key, item in value.items())}
    if is_sequence(value):
        return {tuple(frozenset(_meanings(item)) for item in value)}
    if not isinstance(value := plain(value), str):
        is_inexact = isinstance(value, int | float) and abs(value) < 1e30 and value % 1
        return {f"{value:.6g}" if is_inexact else value if value.__hash__ else repr(value)}
    readings = [literal(value), *numbers_spelt(value.strip()), _TRUTH.get(fold(value), value)]
    found = {meaning for reading in readings if not isinstance(reading, str) for meaning in _meanings(reading)}
    return {fold(value), *found, *[None] * is_missing(value)}


class Choices:
    def __init__(self, values: Sequence[Any]) -> None:
        self._places = {identity(value): place for place, value in enumerate(values)}
        self._meanings = [_meanings(value) for value in values]

    def place(self, value: Any) -> int | None:
        """Of the choice that equals the value, or else of the only one that it can stand for."""
        if (found := self._places.get(value if type(value) is str else identity(value))) is not None:
            return found
        if isinstance(value, str):
            for reading in (value.strip(), literal(value), None if is_missing(value) else value):
                if (found := self._places.get(identity(reading))) is not None:
                    return found
        meanings = _meanings(value)
        fitting = [place for place, known in enumerate(self._meanings) if known & meanings]
        return fitting[0] if len(fitting) == 1 else None


def values_of(cells: list[Any], are_names: bool) -> list[Any]:
    """What a column's distinct cells stand for. Numbers stay text if they `are_names`, or if two would become one."""
    texts = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    values = [(literal(text) if text else None) if isinstance(text, str) else text for text in texts]
    spellings: dict[Any, set[Any]] = {}
    for text, value in zip(texts, values, strict=True):
        spellings.setdefault(identity(value), set()).add(text)
    return [
        text if is_number(value) and (are_names or len(spellings[identity(value)]) > 1) else value
        for text, value in zip(texts, values, strict=True)
    ]
