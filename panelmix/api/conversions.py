"""The accessor's methods that turn other layouts into a long table."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Concatenate, ParamSpec, cast

import pandas as pd

from panelmix.errors import DataError

if TYPE_CHECKING:
    from panelmix.reading import cross_table, spells, transitions, wide

P = ParamSpec("P")


def _method(
    convert: Callable[Concatenate[pd.DataFrame, P], pd.DataFrame],
) -> Callable[Concatenate[Conversions, P], pd.DataFrame]:
    """A layout's converter as a method. Keywords left at None come from the data options."""

    @functools.wraps(convert)
    def method(self: Conversions, /, *args: P.args, **keywords: P.kwargs) -> pd.DataFrame:
        if not isinstance(self._frame, pd.DataFrame):
            raise DataError("Layouts are converted in pandas. Use map_partitions on a Dask frame.")
        # The data option `end` prolongs every history, and a layout's only some.
        taken = inspect.signature(convert).parameters.keys() - {"end"}
        given = {name: value for name, value in self._given.items() if name in taken}
        given |= {name: value for name, value in keywords.items() if value is not None}
        return convert(self._frame, *args, **cast(dict, given))

    return method


class _OnFirstUse:
    """A converter that is imported when first asked for, so that the package loads quickly."""

    def __init__(self, module: str) -> None:
        self._module = f"panelmix.reading.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner, self._name = owner, name

    def __get__(self, instance: object, owner: type) -> object:
        method = _method(getattr(importlib.import_module(self._module), self._name))
        setattr(self._owner, self._name, method)
        return method.__get__(instance, owner)


class Conversions:
    """Part of the accessor."""

    _frame: pd.DataFrame
    _given: dict[str, object]

    if TYPE_CHECKING:
        from_spells = _method(spells.from_spells)
        from_transitions = _method(transitions.from_transitions)
        from_wide = _method(wide.from_wide)
        from_counts = _method(cross_table.from_counts)
    else:
        from_spells = _OnFirstUse("spells")
        from_transitions = _OnFirstUse("transitions")
        from_wide = _OnFirstUse("wide")
        from_counts = _OnFirstUse("cross_table")
