"""Numbers as people type them, or as Python and Firedrake hold them."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._report import MPETError

_WRAPPING = re.compile(r"""[][(){}"'\ufeff]""")
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
# How a Firedrake Constant in a list, and a Function, arrive where petsctools keeps no objects.
_CONSTANT = re.compile(r"Constant|,\s*name='[^']*',\s*count=\d+")
_FUNCTION = re.compile(r"w[₀-₉]+")
_VARIES = "give a constant, or leave a coefficient that varies in space unset"
_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<![eEdD][-+])\d+,\d")


def numbers(value: Any, name: str) -> NDArray:
    """Return the present value of text, a number, a Constant or a sequence of those, flat."""
    try:
        return np.array(_flatten(value), dtype=float)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise refusal(name, value, str(error)) from None


def refusal(name: str, value: Any, remedy: str) -> MPETError:
    """Return the error for a bad value, which tells of decimal commas if it may have some."""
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
        raise ValueError(_VARIES)
    raise ValueError("give real numbers")


def _parse(text: str) -> list[float]:
    if _FUNCTION.search(text):
        raise ValueError(_VARIES)
    text = _CONSTANT.sub("", text)
    if sum(map(text.count, "[({")) != sum(map(text.count, "])}")):
        raise ValueError("a bracket is unmatched; if a space cut the value short, leave spaces out")
    closed = re.sub(r"[,;]\s*(?=[])}])", "", text).replace("\N{MINUS SIGN}", "-")
    bare = _WRAPPING.sub(" ", closed).strip().removesuffix(",").removesuffix(";").strip()
    if not bare:
        raise ValueError("give a value")
    if re.search(r"\d,0\d", bare):
        raise ValueError("a value has a leading zero")
    return [_parse_word(word) for word in _SEPARATOR.split(bare)]


def _parse_word(word: str) -> float:
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", word))
    except ValueError:
        raise ValueError(f"{word!r} is not a number; write values as in 0.5,1e-6") from None
