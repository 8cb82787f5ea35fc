"""Parsing the value of an option or a parameter into an array of floats.

A value may be text such as "1,2.5e-3" or "[1d-6; 2]", a number, a numpy array, a Firedrake
`Constant`, or a nested sequence of those.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._report import MPETError

_BRACKETS_AND_QUOTES = re.compile(r"""[][(){}"'\ufeff]""")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
# Where Firedrake's petsctools cannot store a Python object as an option's value, the object arrives
# as text. The first pattern matches the text around the number of a `Constant` in a list. The
# second matches the name of a `Function`.
_CONSTANT = re.compile(r"Constant|,\s*name='[^']*',\s*count=\d+")
_FUNCTION = re.compile(r"w[₀-₉]+")
_NOT_CONSTANT = "give a constant, or leave a coefficient that varies in space unset"
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<![eEdD][-+])\d+,\d")


def numbers(value: Any, name: str) -> NDArray:
    """Return the numbers in `value` as a flat array. An error message calls the value `name`."""
    try:
        return np.array(_flatten(value), dtype=float)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise refusal(name, value, str(error)) from None


def refusal(name: str, value: Any, remedy: str) -> MPETError:
    """Return the `MPETError` "name = value: remedy." for an invalid value.

    If the value is text that may contain a decimal comma, the message says so.
    """
    quoted = " ".join(repr(value.tolist() if isinstance(value, np.ndarray) else value).split())
    if len(quoted) > 80:
        quoted = quoted[:77] + "..."
    if isinstance(value, str) and "." not in value and _DECIMAL_COMMA.search(value):
        remedy += ". Commas separate values: if one is a decimal comma, write a decimal point"
    return MPETError(f"{name} = {quoted}: {remedy}.")


def _flatten(value: Any) -> list[float]:
    if isinstance(value, str):
        return _parse(value)
    if getattr(value, "ufl_shape", ()):
        return [_scalar(value[index]) for index in np.ndindex(value.ufl_shape)]
    if isinstance(value, np.ndarray):
        return _flatten(value.tolist())
    if isinstance(value, list | tuple | range):
        return [number for item in value for number in _flatten(item)]
    return [_scalar(value)]


def _scalar(value: Any) -> float:
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError, NotImplementedError):
        pass
    if hasattr(value, "ufl_shape"):
        raise ValueError(_NOT_CONSTANT)
    raise ValueError("give real numbers")


def _parse(text: str) -> list[float]:
    if _FUNCTION.search(text):
        raise ValueError(_NOT_CONSTANT)
    text = _CONSTANT.sub("", text)
    if sum(map(text.count, "[({")) != sum(map(text.count, "])}")):
        raise ValueError("a bracket is unmatched; a space may have cut the value, so omit spaces")
    closed = re.sub(r"[,;]\s*(?=[])}])", "", text).replace("\N{MINUS SIGN}", "-")
    bare = _BRACKETS_AND_QUOTES.sub(" ", closed).strip().removesuffix(",").removesuffix(";").strip()
    if not bare:
        raise ValueError("give a value")
    # "1,05" is 1.05 with a decimal comma, and not the two values 1 and 5.
    if re.search(r"\d,0\d", bare):
        raise ValueError("a value has a leading zero")
    return [_parse_word(word) for word in _SEPARATOR.split(bare)]


def _parse_word(word: str) -> float:
    """Return one number, which may have Fortran's exponent letter, as "1d-6" has."""
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", word))
    except ValueError:
        raise ValueError(f"{word!r} is not a number; write values as in 0.5,1e-6") from None
