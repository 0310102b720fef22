"""A row that sums up others is no trade, whether it comes in a file, a frame or a list of rows."""

import pandas as pd
import pytest

import symbsde
from generated import two_rates
from symbsde.sweeps.design import read_design
from symbsde.sweeps.table import read_table

MODEL = two_rates._solver.model
TRADES = [("Acme", 90, 1), ("Acme", 95, 1), ("Bolt", 105, 2)]


def book(*rows):
    return pd.DataFrame(rows, columns=["id", "K", "T"])


@pytest.fixture(params=["file", "frame", "index", "rows"])
def strikes(request, tmp_path):
    def read(frame):
        if request.param == "file":
            frame.to_csv(tmp_path / "book.csv", index=False)
            return read_table(tmp_path / "book.csv", MODEL, print).values[0].tolist()
        given = {"frame": frame, "index": frame.set_index("id"), "rows": frame.to_dict("records")}
        return read_design(MODEL, given[request.param]).values[0].tolist()

    return read


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (("Total", 290, 4), "'Total' marks a row of totals"),
        (("Acme Total", 290, None), "'Acme Total' marks a row of totals"),
        (("Grand total", 290, 4), "marks a row of totals"),
        (("Subtotal", 290, 4), "marks a row of totals"),
        (("Total of the book", 290, 1.4), "as the total of those above"),
        (("Average", 290 / 3, 4 / 3), "as the mean of those above"),
        (("Mean", 96.67, 1.3), "as the mean of those above"),
        (("Weighted average", 99, 1.5), "as the mean of those above"),
        (("All", 290, 4), "'All' marks"),
        ((None, 290, 4), "no label, and is the sum"),
    ],
)
def test_a_summary_is_refused(strikes, row, cause):
    with pytest.raises(symbsde.OptionError, match=f"(line 5|row 3): .*{cause}"):
        strikes(book(*TRADES, row, ("Core", 100, 1)))


@pytest.mark.parametrize(
    "rows",
    [
        [*TRADES, ("Total SA", 100, 4)],  # its T happens to be the sum
        [*TRADES, ("TotalEnergies", 290, 4)],
        [*TRADES, ("Total Gas & Power", 100, 3)],
        [*TRADES, ("Average", 100, 1)],
        [("low", 90, 1), ("mean", 100, 1), ("high", 110, 1)],
        [("a", 90, 1), ("b", 110, 1), ("c", 100, 1)],
        [(None, 1, 1), (None, 2, 2), (None, 3, 3)],
        [("Average rate", 90, 1), ("Average rate", 110, 1), ("Average rate", 100, 1)],
        [("call", 100, 1), ("put", 100, 1), ("average", 100, 1)],
        [("call", 100, 1), ("put", 100, 2), ("average", 100, 2)],
    ],
)
def test_a_trade_that_looks_like_one_is_read(strikes, rows):
    assert strikes(book(*rows)) == [row[1] for row in rows]


def with_row(frame, label, row):
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("number"), float))
    frame.loc[label] = row(frame)
    return frame


@pytest.mark.parametrize(
    "vary",
    [
        with_row(book(*TRADES), "Total", lambda frame: frame.sum(numeric_only=True)),
        with_row(book(*TRADES), "mean", lambda frame: frame.mean(numeric_only=True)),
        dict(with_row(book(*TRADES)[["K"]], "Total", pd.DataFrame.sum).items()),
        book(*TRADES).pivot_table(index="id", margins=True),
        book(*TRADES).pivot_table(index="id", margins=True, aggfunc="sum").reset_index(),
    ],
)
def test_the_summaries_that_pandas_makes_are_not_priced(vary):
    with pytest.raises(symbsde.OptionError, match="marks"):
        symbsde.sweep(two_rates, vary)
