"""A quick way through a large text file that needs no repair.

Its first lines are read with full care, which settles the shape. The rest goes to pandas a block at
a time: numbers as numbers, and text as bytes, of which only the distinct cells become strings. At
any sign of trouble the careful reader takes over, so the result is the same either way.
"""

from __future__ import annotations

import codecs
import csv
import functools
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd

from panelmix.reading import delimited
from panelmix.reading.archives import peek
from panelmix.reading.find_table import TOTAL, Wanted, find_table, tidy, trim
from panelmix.reading.numerals import MISSING, Cells, Numbers, typed

# The careful reader decides on separator and header from less than this, and is quick on so little.
SAMPLE_LINES = 600
_SAMPLE_BYTES = 2**22
_BLOCK_BYTES = 2**22
# Several passes over this much stay in the processor's cache.
_SCAN_BYTES = 2**18
_MISSING = sorted({*MISSING, *map(str.upper, MISSING), "NaN", "None"})
# Larger numbers may be codes, and larger ids do not fit 64 bits.
_LARGEST, _LARGEST_ID = 10**15, 10**18
# The most bytes in a cell of text, and an odd number that spreads them over a hash.
_WIDEST = 512
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_NO_DATA = re.compile(rf"\n(\n|#|{TOTAL.pattern})", TOTAL.flags)

# A block's text: each row's position among the distinct cells, and those as bytes.
Coded = tuple[np.ndarray, np.ndarray]


class _Untidy(Exception):
    """The file needs the careful reader."""


@dataclass(frozen=True)
class _Shape:
    """What the first lines show. Columns go by their position in the file."""

    names: dict[int, str]
    roles: dict[int, str]
    sep: str
    mark: str
    offset: int  # of the first row of data
    sizes: list[int]  # bytes enough for each column's cells, in whole words
    lead: int  # the first column that holds anything
    heading: str  # what the header has there
    marks: dict[int, str]  # for the columns of plain numbers, the decimal marks that read them


def read(
    stream: IO[bytes], wanted: Wanted, sep: str | None, decimal: str | None, encoding: str | None
) -> pd.DataFrame | None:
    """The table, or None if the file is small or anything but plain rows of UTF-8."""
    *lines, _ = peek(stream, _SAMPLE_BYTES).split(b"\n", SAMPLE_LINES)
    spelled = str(encoding or "utf8").lower().replace("-", "").replace("_", "")
    if len(lines) < SAMPLE_LINES or spelled not in ("utf8", "utf8sig"):
        return None
    try:
        shape = _shape(b"\n".join([*lines, b""]), wanted, sep, decimal)
        numeric, columns = set(shape.marks), None
        while columns is None:
            columns = _read_columns(stream, shape, numeric)
        _check_columns(columns, shape, decimal)
        ordered = [columns[i] for i in shape.names]
        roles = {k: shape.roles[i] for k, i in enumerate(shape.names) if i in shape.roles}
        frame = pd.DataFrame(dict(enumerate(typed(ordered, roles, decimal, shape.sep))), copy=False)
    except (_Untidy, ValueError, csv.Error):
        return None
    frame.columns = list(shape.names.values())
    return frame


def _shape(sample: bytes, wanted: Wanted, sep: str | None, decimal: str | None) -> _Shape:
    text = _plain_lines(sample.removeprefix(codecs.BOM_UTF8)).decode()
    grid, sep, widths = delimited.split(text, sep)
    table = find_table(grid := tidy(grid), wanted, widths)
    headed, body = wanted.names is None, table.body
    regular = len(body) == SAMPLE_LINES - headed and len(set(widths)) == 1
    if not regular or sep in (" ", decimal) or (headed and len(table.names) < widths[0]):
        raise _Untidy
    names = dict(zip(body.columns, table.names))
    roles = {body.columns[k]: role for k, role in wanted.roles(table.names).items()}
    marks = {i: Cells.of(names[i], body[i]).marks for i in names if roles.get(i) != "state"}
    shown = [found for i, found in marks.items() if len(found) == 1 and roles.get(i) != "id"]
    mark = decimal or next(iter(shown), _usual_mark(sep))
    if mark == sep:
        raise _Untidy
    odd = {
        i for i in marks if _odd_numerals("\n".join(["", *body[i], ""]).encode(), sep, mark).size
    }
    lead = int(np.argmax(grid.iloc[-1] != ""))
    return _Shape(
        names=names,
        roles=roles,
        sep=sep,
        mark=mark,
        offset=sample.index(b"\n") + 1 if headed else 3 * sample.startswith(codecs.BOM_UTF8),
        sizes=[8 + max(map(len, grid.loc[body.index, i])) // 8 * 8 for i in grid],
        lead=lead,
        heading=grid.iloc[0, lead] if headed else names.get(lead, ""),
        marks={i: found for i, found in marks.items() if mark in found and i not in odd},
    )


def _plain_lines(block: bytes) -> bytes:
    """Lines of UTF-8 with plain ends, and none of the bytes that decoding would remove."""
    if b"\r" in block and b"\r" in (block := block.replace(b"\r\n", b"\n")):
        raise _Untidy
    if b"\0" in block or b"\x1a" in block:
        raise _Untidy
    if not block.isascii() and "\ufeff" in block.decode():
        raise _Untidy
    return block


def _blocks(stream: IO[bytes], offset: int) -> Iterator[bytes]:
    """Whole lines, with a line end before and after."""
    stream.seek(offset)
    while chunk := stream.read(_BLOCK_BYTES):
        if not (
            block := _plain_lines(b"".join([b"\n", chunk, stream.readline(), b"\n"]))
        ).isspace():
            yield block


def _read_columns(
    stream: IO[bytes], shape: _Shape, numeric: set[int]
) -> list[Cells | Numbers] | None:
    """Every column. None if some prove to be no plain numbers: they then leave `numeric`."""
    sizes = {i: size for i, size in enumerate(shape.sizes) if i not in numeric}
    numbers: dict[int, list[np.ndarray]] = {i: [] for i in numeric}
    texts: dict[int, list[Coded]] = {i: [] for i in sizes}
    for block in _blocks(stream, shape.offset):
        cells = _parse(block, shape, sizes)
        for i in texts:
            texts[i].append(_distinct_cells(cells[i]))
        doubtful = {i for i in numeric if not _in_range(cells[i], shape.roles.get(i) == "id")}
        if numeric and _has_odd_numerals(block, [parts[-1] for parts in texts.values()], shape):
            doubtful = doubtful or set(numeric)
        if doubtful:
            numeric -= doubtful
            return None
        for i in numeric:
            numbers[i].append(cells[i])
    # A footnote is alone on the last line.
    last = block.rstrip().rpartition(b"\n")[2].decode()
    if sum(bool(trim(cell)) for cell in next(csv.reader([last], delimiter=shape.sep))) < 2:
        raise _Untidy
    return [
        Numbers(np.concatenate(numbers.pop(i)), shape.marks[i])
        if i in numeric
        else _cells(shape.names.get(i, ""), texts.pop(i))
        for i in range(len(shape.sizes))
    ]


def _parse(block: bytes, shape: _Shape, sizes: dict[int, int]) -> list[np.ndarray]:
    """A block's columns: bytes for those in `sizes`, which grow until every cell fits."""
    while max(sizes.values(), default=0) <= _WIDEST:
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=shape.sep,
            decimal=shape.mark,
            header=None,
            dtype={i: f"S{size}" for i, size in sizes.items()},
            keep_default_na=False,
            na_values={i: _MISSING for i in range(len(shape.sizes)) if i not in sizes},
            # Cells are trimmed later, and skipping spaces is slow. It matters only before a quote.
            skipinitialspace=b'"' in block and b' "' in block,
            low_memory=False,
            **_exact_floats(),
        )
        if frame.shape[1] != len(shape.sizes):
            raise _Untidy
        cells = [
            np.ascontiguousarray(frame[i].to_numpy(), f"S{sizes[i]}" if i in sizes else None)
            for i in frame
        ]
        full = [i for i, size in sizes.items() if cells[i].view(np.uint8)[size - 1 :: size].any()]
        if not full:
            return cells
        sizes |= {i: 2 * sizes[i] for i in full}
    raise _Untidy


@functools.cache
def _exact_floats() -> dict[str, str]:
    """Older versions of pandas round long decimals correctly only when asked to."""
    texts = [repr(k / 7**k) for k in range(1, 40)]
    parsed = pd.read_csv(io.StringIO("\n".join(texts)), header=None)[0]
    return {} if parsed.tolist() == list(map(float, texts)) else {"float_precision": "round_trip"}


def _in_range(values: np.ndarray, is_id: bool) -> bool:
    limit = _LARGEST_ID if is_id else _LARGEST
    if values.dtype.kind not in ("i" if is_id else "if"):
        return False
    return not (np.fmax.reduce(values) >= limit or np.fmin.reduce(values) <= -limit)


def _odd_numerals(text: bytes, sep: str, mark: str) -> np.ndarray:
    """Where a word begins like 007, +7 or -0, which is no number's one plain spelling."""
    data, found = np.frombuffer(text, np.uint8), []
    for start in range(0, len(data), _SCAN_BYTES):
        piece = data[start : start + _SCAN_BYTES + 1]
        # Spaces, line ends and quotes come first in ASCII, and the signs lie just before 0.
        opening = (piece[:-1] <= ord('"')) | (piece[:-1] == ord(sep))
        opening &= piece[1:] - ord("+") <= ord("0") - ord("+")
        found.append(start + 1 + np.flatnonzero(opening))
    places = np.concatenate(found)
    first, second, third = (data.take(places + k, mode="clip") for k in range(3))
    padded = (first == ord("0")) & (second - ord("0") < 10)
    minus_zero = (first == ord("-")) & (second == ord("0")) & (third != ord(mark))
    return places[padded | minus_zero | (first == ord("+"))]


def _has_odd_numerals(block: bytes, texts: list[Coded], shape: _Shape) -> bool:
    """Whether a column of numbers has any: the block then has more than its text accounts for."""
    surplus = len(_odd_numerals(block, shape.sep, shape.mark))
    for codes, cells in texts if surplus else ():
        # Each cell ends in padding, which comes before the next.
        places = _odd_numerals(b"\0" + cells.tobytes(), shape.sep, shape.mark)
        surplus -= np.bincount(codes)[places // cells.itemsize].sum()
    return bool(surplus)


def _distinct_cells(cells: np.ndarray) -> Coded:
    words = cells.view(np.uint64).reshape(len(cells), -1).T
    head = cells[:SAMPLE_LINES]
    if 8 < len(np.unique(head)) == 1 + (head[1:] != head[:-1]).sum():
        # Ids come in runs, which need no hashing. Cells that recur are merged later.
        changes = functools.reduce(np.logical_or, (word[1:] != word[:-1] for word in words))
        starts = np.flatnonzero(np.append(True, changes))
        numbers = np.arange(len(starts), dtype=np.min_scalar_type(len(starts)))
        return np.repeat(numbers, np.diff(starts, append=len(cells))), cells[starts]
    *leading, hashes = words
    for word in leading:
        hashes = hashes * _MIXER
        hashes ^= hashes >> np.uint64(29)
        hashes += word
    codes, distinct = pd.factorize(hashes, size_hint=1024)
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = np.arange(len(codes))
    # Each step can be undone, so cells that share the hash and these words share the last too.
    if any((word[examples].take(codes) != word).any() for word in leading):
        raise _Untidy
    return codes.astype(np.min_scalar_type(len(distinct))), cells[examples]


def _cells(name: str, parts: list[Coded]) -> Cells:
    """One column of text, from its blocks."""
    text = b"\0".join(b"\0".join(cells.tolist()) for _, cells in parts).decode()
    if "\n" in text:
        raise _Untidy
    values = text.split("\0")
    if not text.isascii() or any(char in text for char in " \t="):
        values = list(map(trim, values))
    merged, distinct = pd.factorize(np.array(values, dtype=object))
    merged = merged.astype(np.int32)
    firsts = np.cumsum([0, *(len(cells) for _, cells in parts)])
    codes = np.concatenate([merged[first:].take(codes) for first, (codes, _) in zip(firsts, parts)])
    return Cells.coded(name, pd.RangeIndex(len(codes)), codes, distinct.tolist())


def _check_columns(columns: list[Cells | Numbers], shape: _Shape, decimal: str | None) -> None:
    """Refuse rows that may hold no data, and any doubt about the decimal mark."""
    *empty, lead = columns[: shape.lead + 1]
    if any(isinstance(column, Numbers) or any(column.values) for column in empty):
        raise _Untidy
    if isinstance(lead, Numbers):
        # A header that spells a number could recur unnoticed.
        if np.isnan(lead.values).any() or shape.heading[:1] in set("0123456789+-.,"):
            raise _Untidy
    elif shape.heading in lead.values or _NO_DATA.search("\n".join(["", *lead.values, ""])):
        raise _Untidy
    if decimal is not None:
        return
    # Numbers such as 1.234 were read with the mark that the careful reader picks only if the
    # separator or another column suggests it, and no column suggests the other.
    other = "." if shape.mark == "," else ","
    voters = [columns[i] for i in shape.names if shape.roles.get(i) not in ("id", "state")]
    if shape.mark != _usual_mark(shape.sep) and all(c.marks != shape.mark for c in voters):
        raise _Untidy
    for column in voters:
        if isinstance(column, Cells) and other in column.marks and other in "".join(column.values):
            raise _Untidy


def _usual_mark(sep: str) -> str:
    return "," if sep == ";" else "."
