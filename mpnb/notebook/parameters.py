"""Convert and check parameters, which papermill and parameter files often deliver as text."""

import math
import numbers
import re
from collections.abc import Iterable
from typing import TypeVar

__all__ = ["choice", "flag", "integer", "number"]

T = TypeVar("T")

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?")
_TRUTH = dict.fromkeys(["true", "yes", "on", "1"], True)
_TRUTH |= dict.fromkeys(["false", "no", "off", "0"], False)


def _text(value: object) -> str:
    """The value as typed, less surrounding blanks and quotes, with a plain minus sign."""
    return str(value).strip().strip("\"'").strip().replace("\N{MINUS SIGN}", "-")


def number(name: str, value: object, *, positive: bool = True) -> float:
    """The parameter `name` as a finite float, above zero unless `positive=False`.

    Takes numbers, and text such as "1e-2", "1/50" or "1". Anything else raises a ValueError that
    names the parameter. So does "0,05", since a comma can also part thousands or list items.
    """
    text = _text(value)
    result = math.nan
    if match := _NUMBER.fullmatch(text):
        top, bottom = float(match[1]), float(match[2] or 1)
        result = top / bottom if bottom else math.nan
    elif re.fullmatch(r"[+-]?[\d.]*,[\d.,]+([eE][+-]?\d+)?", text):
        raise ValueError(
            f"{name} got {value!r}: write one number, with a decimal point and no comma, as in 0.05"
        )
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = float(value)
    if not math.isfinite(result):
        raise ValueError(
            f"{name} must be a finite number such as 0.05, 1e-2 or 1/50, got {value!r}"
        )
    if positive and result <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}: give a number above zero")
    return result


def integer(name: str, value: object, minimum: int | None = 1) -> int:
    """The parameter `name` as an int of at least `minimum` (None for no bound).

    Takes whatever `number` does, if it is whole: 20, 20.0, "20", "1e3".
    """
    if re.fullmatch(r"[+-]?\d+", text := _text(value)):
        result = int(text)  # exact, however long
    elif (real := number(name, value, positive=False)).is_integer():
        result = int(real)
    else:
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value!r}")
    return result


def flag(name: str, value: object) -> bool:
    """The parameter `name` as a bool. Takes true/false, yes/no, on/off and 1/0, in any case."""
    if (text := _text(value).lower()) not in _TRUTH:
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return _TRUTH[text]


def choice(name: str, value: object, options: Iterable[T]) -> T:
    """The one of `options` that the parameter `name` equals or spells."""
    options = list(options)
    for option in options:
        if option == value or str(option) == _text(value):
            return option
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
