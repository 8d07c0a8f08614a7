"""Match the user's words for states and regimes, however they are spelled."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from panelmix.common.aliases import Label, Move, States
from panelmix.errors import DataError, listing, nearest, show

_WHOLE = re.compile(r"(-?\d+)\.0*")


def as_list(value: Any) -> list[Any]:
    """None, one value or several, as a list."""
    if value is None:
        return []
    return list(value) if is_list_like(value) else [value]


def tidy(value: Label) -> Label:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def key(value: Label) -> str:
    """What all spellings of one state share: 1, 1.0, "1" and "1 " have one key."""
    text = str(tidy(value))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def natural_order(label: Label) -> tuple[int, float | list[int | str], str]:
    """A sort key that puts 2 before 10, and "B2" before "B10"."""
    if isinstance(label, numbers.Real) or re.fullmatch(r"-?\d+(\.\d+)?", str(label)):
        return (0, float(label if isinstance(label, numbers.Real) else str(label)), str(label))
    parts = re.split(r"(\d+)", str(label))
    return (1, [int(part) if i % 2 else part for i, part in enumerate(parts)], str(label))


def as_index(labels: Iterable[Label], name: Label = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def product_index(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Every pair. The levels keep their order, so pandas sees the result as sorted."""
    levels, codes = [outer], [np.arange(len(outer))]
    if isinstance(outer, pd.MultiIndex):
        levels, codes = list(outer.levels), list(outer.codes)
    inner_codes, inner_level = pd.factorize(inner)
    return pd.MultiIndex(
        [*levels, inner_level],
        [*(np.repeat(code, len(inner)) for code in codes), np.tile(inner_codes, len(outer))],
        names=[*outer.names, inner.name],
    )


def locate(labels: pd.Index, wanted: States, option: str, noun: str = "state") -> np.ndarray:
    """Positions in `labels` of one wanted label or several, however they are spelled."""
    position = {key(label): i for i, label in enumerate(labels)}
    items = as_list(wanted)
    for item in items:
        if key(item) not in position:
            remedy = " If it has not occurred yet, list it in states=." if noun == "state" else ""
            raise DataError(
                f"{option} names {show(item)}, which is not a {noun}.{nearest(item, labels)} "
                f"The {noun}s are {listing(labels, 12)}.{remedy}"
            )
    return np.array([position[key(item)] for item in items], dtype=np.intp)


def locate_target(states: pd.Index, target: States) -> np.ndarray:
    """The positions of the target state or states, in order."""
    found = np.unique(locate(states, target, "target"))
    if not len(found):
        raise DataError("target must name at least one state.")
    return found


def locate_move(states: pd.Index, move: Move, option: str) -> tuple[int, int]:
    """The positions of a move given as ``(from, to)`` or ``"from->to"``."""
    pair = move.split("->") if isinstance(move, str) else as_list(move)
    if len(pair) != 2:
        raise DataError(f"{option} takes moves like ('A', 'B'), not {show(move)}.")
    source, target = locate(states, pair, option)
    return int(source), int(target)


def flags(states: pd.Index, wanted: States) -> np.ndarray:
    """Which states are among `wanted`. Names that are no state are passed over."""
    keys = {key(item) for item in as_list(wanted)}
    return np.array([key(state) in keys for state in states], dtype=bool)
