"""Read a Dask DataFrame: settle the states and the clock once, then clean every partition."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from panelmix.cluster.shuffle import IdRange, by_subject, id_range
from panelmix.cluster.workers import DaskParts
from panelmix.common.aliases import Frame
from panelmix.common.labels import as_index, flags
from panelmix.common.limits import MAX_STATES
from panelmix.common.parts import stack
from panelmix.histories import advice
from panelmix.histories.bridging import states_left
from panelmix.histories.calendar_series import read_calendar
from panelmix.histories.changed_rows import Finding, merge
from panelmix.histories.cleaning import Scales, clean, core_columns
from panelmix.histories.clock import Clock
from panelmix.histories.column_names import find_name, names_column, names_of
from panelmix.histories.data_options import DataOptions
from panelmix.histories.dates import parse_times
from panelmix.histories.doubtful_labels import label_doubts
from panelmix.histories.event_history import Histories
from panelmix.histories.panel import Panel, check_not_empty, check_options
from panelmix.histories.states import encode, given_states, is_ordered
from panelmix.histories.whole_steps import Spacing, to_steps, with_step

# Larger tables leave only their counts on the workers, and are read again when needed. At 40 bytes
# a row, this many fit two workers of 4 GB.
_MOST_ROWS_KEPT = 110_000_000


def _glance(frame: pd.DataFrame, options: DataOptions) -> tuple[int, IdRange, pd.Series, pd.Series]:
    """A partition's size and range of ids, and enough of its times and states to set the scales."""
    ids, times, states = core_columns(frame, options)
    # Only text and codes need to be seen for their format to be known.
    plain = times.dtype.kind in "iufmM" and options.date_format is None
    times = times.head(1) if plain else times.dropna().drop_duplicates()
    times = times.iloc[:: max(1, len(times) // 2_000)].copy()
    return len(frame), id_range(ids), times, states.drop_duplicates().head(5 * MAX_STATES)


def _scales(times: pd.Series, states: pd.Series, options: DataOptions) -> Scales:
    given = given_states(options)
    found = encode(states, options, given)[0]
    found = found if given is None else found[: len(given)]
    clock = Clock.of(parse_times(times, options.date_format), options.time_unit)
    return Scales(found, clock, fitted=False, ordered=is_ordered(states, options))


@dataclass(frozen=True)
class _Digest:
    """What the client needs to know of a clean partition. The arrays mark states."""

    subjects: int
    occurring: np.ndarray
    left: np.ndarray
    entered_unseen: np.ndarray
    findings: list[Finding]
    doubts: list[str]
    spacing: Spacing | None


def _clean(frame: pd.DataFrame, options: DataOptions, scales: Scales) -> tuple[Histories, _Digest]:
    cleaned = clean(frame, options, scales)
    h = replace(cleaned.histories, source=None)
    return h, _Digest(
        len(h),
        h.occurring(),
        states_left(h),
        np.isin(np.arange(len(h.states)), cleaned.report.entered_unseen),
        cleaned.report.findings(),
        [] if scales.fitted else advice.doubts(cleaned, options),
        Spacing.of(h) if options.discrete and not scales.fitted else None,
    )


def _histories(frame: pd.DataFrame, options: DataOptions, scales: Scales) -> Histories:
    return replace(clean(frame, options, scales).histories, source=None)


def _finish(
    part: tuple[Histories, _Digest], keep: np.ndarray, clock: Clock, options: DataOptions
) -> Histories:
    h = part[0].with_states(keep)
    return h if h.clock == clock else to_steps(h, clock, options)


def _needed(names: list[Hashable], options: DataOptions) -> list[Hashable]:
    """The columns that cleaning reads: first the ids, the time and the state."""
    others = ("time", "state", "freq_weights", "sampling_weights", "dated", "verified")
    wanted = [("id", name) for name in options.id_columns]
    wanted += [(option, getattr(options, option)) for option in others]
    wanted += [("end", options.end)] * names_column(options.end, names)
    wanted += [("freq_weights", "count")] * ("count" in names)  # to notice that it is not used
    found = (find_name(names, name, option) for option, name in wanted if name is not None)
    return list(dict.fromkeys(found))


def read_dask(frame: Frame, options: DataOptions, scales: Scales | None = None) -> Panel:
    check_options(options, scales)
    names = names_of(frame._meta)
    if len(names) > len(frame.columns):
        frame = frame.reset_index()
    ids = [column.name for column in core_columns(frame._meta, options)[0]]
    needed = _needed(names, options)
    glances = DaskParts(frame[needed[: len(ids) + 2]].to_delayed()).gather(_glance, options)
    rows, ranges, times, states = map(list, zip(*glances))
    check_not_empty(sum(rows), 1, [])
    found = scales or _scales(stack(times), stack(states), options)
    # One format holds for the whole column, whatever a single partition would suggest.
    strict = options if scales else replace(options, date_format=found.clock.date_format)

    too_large = sum(rows) > _MOST_ROWS_KEPT
    narrow = by_subject(frame[needed], ids, ranges)
    parts = (narrow.lazy if too_large else narrow.map)(_clean, strict, found)
    digests: list[_Digest] = parts.gather(lambda part: part[1])
    sizes = [digest.subjects for digest in digests]
    findings = merge(finding for digest in digests for finding in digest.findings)
    check_not_empty(sum(rows), sum(sizes), findings)
    keep = np.any([digest.occurring for digest in digests], axis=0)
    keep |= scales is not None or options.states is not None
    doubts = []
    if scales is None:
        # Only now is it known which states nobody leaves, and so which hidden entries matter.
        final = np.any([digest.entered_unseen for digest in digests], axis=0)
        final &= ~np.any([digest.left for digest in digests], axis=0)
        if (final & ~flags(found.states, options.absorbing)).any():
            found = replace(found, never_left=tuple(found.states[final]))
            again = narrow.lazy(clean, strict, found).gather(lambda part: part.report.findings())
            findings = merge(finding for some in again for finding in some)
        found = replace(found, states=as_index(found.states[keep].tolist()))
        doubts = label_doubts(found.states, stack(states), options)
        doubts += digests[int(np.argmax(sizes))].doubts
    if spacings := [digest.spacing for digest in digests if digest.spacing]:
        spacing = reduce(operator.add, spacings)
        found = replace(found, clock=with_step(found.clock, options, spacing))

    if too_large:
        plain = narrow.select(sizes).lazy(_histories, strict, found)
    else:
        plain = parts.select(sizes).map(_finish, keep, found.clock, options)
    cleaned = by_subject(frame, ids, ranges).lazy(clean, strict, found)
    calendar = read_calendar(options, found.clock)
    return Panel(options, found, names, findings, doubts, cleaned, plain, calendar, too_large)
