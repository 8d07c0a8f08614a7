"""The quick reader gives the careful one's table, or leaves the file to it."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from panelmix.errors import DataError
from panelmix.reading import clean_csv
from panelmix.reading.files import read_events
from panelmix.reading.find_table import Wanted

ROWS = clean_csv.SAMPLE_LINES + 40
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "id": np.arange(ROWS) // 3,
        "time": rng.random(ROWS) * 10.0 ** rng.integers(-8, 4, ROWS),
        "state": rng.choice(["A", "B, or worse", 'the "D" class', "Zoé"], ROWS),
        "score": pd.Series(rng.integers(-5, 900, ROWS), dtype="Int64").mask(rng.random(ROWS) < 0.1),
        "rate": rng.choice(["1.250", "2.500"], ROWS),
        "age": rng.integers(18, 66, ROWS),
    }
)
CLEAN = {
    "plain": TABLE.to_csv(index=False),
    "row numbers": TABLE.to_csv(),
    "windows": "\ufeff" + TABLE.to_csv(index=False, lineterminator="\r\n") + "\r\n\r\n",
    "quoted": TABLE.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "european": TABLE.drop(columns="rate").to_csv(index=False, sep=";", decimal=","),
    "text ids": TABLE.assign(id=TABLE["id"].map("s{:04d}".format)).to_csv(index=False, na_rep="NA"),
    "ids that recur": TABLE.assign(id=(TABLE["id"] % 205).map("s{}".format)).to_csv(index=False),
    "no last line end": TABLE.to_csv(index=False, sep="\t").rstrip("\n"),
}
CELLS = [
    *("007", "+7", "-0", "-07", " 7", "7 ", "7.0", "1e2", "1.234", '"1,234.5"', '"1,5"', "00.5"),
    *("", "NA", "Na", "-", "inf", "Infinity", "1e400", "True", "0x1F", "1_0", "７", "−1", '""'),
    *("9" * 15, "1" + "0" * 15, "9" * 18, "9" * 19, "9" * 30, '"7"', '" 7"', '="007"', "\xa07"),
    *('5" disk', '"a"b', '"a\nb"', "e\u0301", "\ufeff7", "A\0", "#", "Total", "id", "x" * 600),
]
LINES = [
    *("", ",,,,,", " , ,,,,", "id,time,state,score,rate,age", "Total,3.5,,,,", "# note,,,,,"),
    *("Source: ours", "Source: ours,,,,,", "1,2", "1,2.5,A,3,1.250,40,9", "\x1a", '"1,2,A,3,4,5'),
]


def outcome(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read_events(path, **options), [str(warning.message) for warning in caught]
        except DataError as error:
            return None, [str(error)]


@pytest.fixture(scope="module")
def compare(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "events.csv"

    def compare(text, **options):
        path.write_bytes(text.encode())
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(clean_csv, "_BLOCK_BYTES", 15_000)
            patch.setattr(clean_csv, "_SCAN_BYTES", 1_000)
            quick, said = outcome(path, **options)
            patch.setattr(clean_csv, "read", lambda *_: None)
            careful, expected = outcome(path, **options)
        assert said == expected
        if careful is not None:
            pd.testing.assert_frame_equal(quick, careful, check_exact=True)
        return careful

    return compare


def is_quick(text, names=None):
    wanted = Wanted.of(dict.fromkeys(("id", "time", "state")), names)
    return clean_csv.read(io.BytesIO(text.encode()), wanted, None, None, None) is not None


@pytest.mark.parametrize("name", CLEAN)
def test_clean_files_go_the_quick_way_to_the_same_table(compare, name):
    assert is_quick(CLEAN[name])
    assert compare(CLEAN[name])["time"].tolist() == TABLE["time"].tolist()


def test_a_file_without_a_header_goes_the_quick_way(compare):
    text = "".join(f"|L{k // 4}|{k % 4 + 1:02d}2010|{k % 3}|\n" for k in range(ROWS))
    names = {1: "id", 2: "time", 3: "state"}
    assert is_quick(text, names)
    assert compare(text, names=names).iloc[5].tolist() == ["L1", "022010", 2]


@settings(max_examples=20, phases=[Phase.explicit, Phase.generate])
@given(st.sampled_from(CELLS), st.integers(0, 5), st.sampled_from([0, 300, ROWS - 20, ROWS - 1]))
@example("007", 0, ROWS - 20)
@example("00.5", 1, ROWS - 20)
@example("1.000", 3, ROWS - 20)
@example("1" + "0" * 15, 5, ROWS - 20)
def test_an_odd_cell_is_read_alike(compare, cell, column, row):
    cells = TABLE.assign(state="A").astype(object)
    cells.iloc[row, column] = "@"
    compare(cells.to_csv(index=False).replace("@", cell))


@pytest.mark.parametrize("line", LINES)
def test_an_odd_last_line_is_read_alike(compare, line):
    compare(f"{CLEAN['text ids']}{line}\n")
