"""Random tables in random dialects come back as written, and damage never passes for data."""

import contextlib
import csv
import gzip
import io
import itertools
import warnings
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxsv
from jaxsv.inputs.reading import delimited
from jaxsv.inputs.reading.decoding import decode
from tests.inputs.test_reading_formats import CELLS, FRAME, RETURNS, TEXT, xls, xlsx, zipped

DATE_FORMS = "%Y-%m-%d %Y%m%d %d/%m/%Y %m/%d/%Y %d.%m.%y %d-%b-%Y %b_%d,_%Y %Y-%m-%dT%H:%M:%S"
SEEDS = st.integers(0, 2**32)


def seeded(examples):
    quiet = list(HealthCheck)
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=quiet,
    )


def random_file(seed, sizes=(30, 40, 70, 1000)):
    """A file, the returns in it, and the arguments that would settle any ambiguity."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, kind = pick(*sizes), pick("prices", "returns")
    separator, decimal = pick(",", ",", ";", "\t", " ", "|"), pick(".", ".", ",")
    thousands = pick("", "", "'", "\xa0", {".": ",", ",": "."}[decimal])
    unit = pick("{}", "{}", *(("${}", "{}€") if kind == "prices" else ("{}%",)))
    digits, form = pick(2, 3, 4, 6), pick(None, "epoch", *DATE_FORMS.split())
    values = rng.normal(size=n)
    if kind == "prices":
        values = pick(5, 990, 40_000) * np.exp(values.cumsum() / 100 + np.arange(n) / 150)
    values = np.array([float(f"{value:.{digits}f}") for value in values])
    values[rng.random(n) < pick(0, 0.1)] = np.nan
    gap = pick(
        "NA", "null", "#N/A", "ND", ".", "-", *[""] * (form is not None and separator != " ")
    )
    days = pd.Timestamp("1985") + pd.to_timedelta(
        rng.integers(12_000) + rng.integers(1, 4, n).cumsum(), "D"
    )

    def written(value):
        marks = {ord(","): thousands, ord("."): decimal}
        return gap if np.isnan(value) else unit.format(f"{value:,.{digits}f}".translate(marks))

    columns = [(pick("Close", "ADJ CLOSE", "Clôture", "último"), [written(v) for v in values])]
    header = pick(True, True, False)
    if header and pick(True, False):
        columns.append(("Open", [written(value) for value in rng.uniform(1, 2000, n)]))
    if pick(True, False):
        columns.append(("Symbol", ["AB, C"] * n))
    if form:
        stamps = (
            days.as_unit("s").asi8 if form == "epoch" else days.strftime(form.replace("_", " "))
        )
        columns.append((pick("Date", "fecha", "TIME"), list(stamps)))
    if header:
        rng.shuffle(columns)
    else:
        columns.reverse()
    rows = [list(row) for row in zip(*(cells for _, cells in columns), strict=True)]
    rows = rows[:: pick(1, -1) if form else 1]
    names = [name for name, _ in columns]
    if pick(True, False, False):
        names, rows = ["", *names], [[i, *row] for i, row in enumerate(rows)]
        names[0] = "row" if separator == " " else ""
    if form and pick(True, False, False):
        rows.insert(at := rng.integers(n), rows[at])
        rows = [[i, *row[1:]] for i, row in enumerate(rows)] if len(names) > len(columns) else rows
    if pick(True, False, False):
        rows.insert(rng.integers(1, n), [])
    file = io.StringIO()
    quoting, end = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), pick("\n", "\r\n", "\r")
    file.write(pick("", "", f"Daily figures, as of 1 May 2024{end}{end}"))
    writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=end)
    writer.writerows([names] * header + rows)
    file.write(pick("", "", f"{end}Source: a bank{end}"))
    want = pd.Series(values, days if form else None)
    if kind == "prices":
        want = (100 * np.log(want.dropna()).diff()).iloc[1:]
    order = "mdy" if form and form.startswith("%m") else "ymd" if form == "%Y%m%d" else "dmy"
    return SimpleNamespace(
        content=file.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        want=want if form else want.reset_index(drop=True),
        settled={"decimal": decimal, "date_order": order, "separator": separator},
    )


def read(content, **arguments):
    return jaxsv.read_returns(io.BytesIO(content), **arguments)


@seeded(150)
@given(SEEDS)
def test_a_random_table_in_a_random_dialect_is_read_back(seed):
    file = random_file(seed)
    try:
        y = read(file.content)
    except jaxsv.InputError as error:
        assert "ambiguous" in str(error)
        y = read(file.content, **file.settled)
    np.testing.assert_allclose(y, file.want, rtol=1e-9, atol=1e-12)
    assert list(y.index) == list(file.want.index)


def damaged(content, seed):
    """One byte changed, lost or added, or a stretch zeroed, or the end cut off."""
    rng = np.random.default_rng(seed)
    at, byte = rng.integers(len(content)), rng.choice([rng.integers(256), *b'",;.\n -'])
    middles = bytes([byte]), b"", bytes([byte, content[at]]), bytes(20)
    middle = middles[rng.integers(4)]
    return content[:at] + (middle + content[at + 1 :] if rng.random() < 0.9 else b"")


def outcome(content):
    with contextlib.suppress(jaxsv.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxsv.FitWarning)  # a lost decimal mark rightly raises one
        return read(content)
    return None


@seeded(200)
@given(SEEDS)
def test_damage_to_text_is_refused_or_stays_in_its_row(seed):
    """Text has no checksum: a changed digit is a valid file, with at most two other returns."""
    file = random_file(seed, sizes=(30, 40))
    y = outcome(damaged(file.content, seed))
    if y is not None:
        assert not np.isinf(y).any()
        found, want = y.dropna().to_numpy(), file.want.dropna().to_numpy()
        places = [np.flatnonzero(np.isclose(value, want, rtol=1e-9)) for value in found]
        assert sum(not len(place) for place in places) <= 3
        if len(single := [place[0] for place in places if len(place) == 1]) > 5:
            assert np.sum(np.diff(single) < 0) <= 2


@seeded(75)
@given(SEEDS, st.sampled_from([None, "a byte", "a field"]))
def test_the_fast_path_changes_nothing(seed, corrupted):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2020", periods=40, freq=rng.choice(["D", "min"]))
    prices = pd.Series(990 + rng.normal(1, 1, 40).cumsum(), times).round(rng.choice([0, 3, 15]))
    content = prices.to_csv(header=["x"], sep=(mark := rng.choice(list(",;\t")))).encode()
    if corrupted == "a field":  # a separator inside a number
        at = content.index(b"\n", rng.integers(len(content))) - 1
        content = content[:at] + mark.encode() + content[at:]
    elif corrupted:
        content = damaged(content, seed)
    with mock.patch.multiple(delimited, HEAD=8, TAIL=4):
        with mock.patch.object(delimited, "gather", wraps=delimited.gather) as gather:
            fast = outcome(content)
        assert corrupted or not gather.called
        with mock.patch.object(delimited, "read_regular", return_value=None):
            slow = outcome(content)
    assert (fast is None) == (slow is None)
    if fast is not None:
        pd.testing.assert_series_equal(fast, slow, check_exact=True)
        assert fast.attrs == slow.attrs


@pytest.mark.parametrize(
    ("write", "checksummed"),
    [
        (lambda: gzip.compress(TEXT, mtime=0), True),
        (lambda: zipped({"a.csv": TEXT}), True),
        (lambda: xlsx(a=CELLS), True),
        (lambda: xls(a=CELLS), False),
        (lambda: FRAME.to_parquet(write_page_checksum=True), False),  # its index has no checksum
    ],
    ids=["gzip", "zip", "xlsx", "xls", "parquet"],
)
def test_damage_to_a_binary_file(write, checksummed):
    content = write()

    @seeded(50)
    @given(SEEDS)
    def run(seed):
        y = outcome(damaged(content, seed))
        if y is not None and checksummed:
            np.testing.assert_array_equal(y, RETURNS)

    run()


@seeded(150)
@given(st.binary(max_size=60) | st.text('0123456789.,;-/:e "\n\tx%', max_size=60).map(str.encode))
def test_any_bytes_give_a_series_or_an_input_error(content):
    y = outcome(content)
    assert y is None or (len(y) and not np.isinf(y).any())


def test_any_mix_of_line_endings_is_read_as_python_reads_it():
    for characters in itertools.product("a\r\n", repeat=5):
        text = "".join(characters)
        assert decode(text.encode(), "utf-8", [])[0].decode() == io.StringIO(text, None).read()
