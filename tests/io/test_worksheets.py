"""What Excel finds in the cells of our workbooks."""

from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from bayesmort.io.spreadsheets import write_workbook


def written(tmp_path, column, **options):
    """Return the sheet that holds a table of one column, which is the sheet's second."""
    table = pd.DataFrame({"x": column})
    write_workbook([("Table", table)], [], tmp_path / "a.xlsx", **options)
    return openpyxl.load_workbook(tmp_path / "a.xlsx")["Table"]


@pytest.mark.parametrize(
    ("column", "value", "number_format"),
    [
        ([950.5, 12345.6], 950.5, "#,##0.00"),
        ([Decimal("12345.60"), "none"], 12345.6, "#,##0.00"),
        ([14.167, 9.0], 14.167, "0.0000"),
        ([0.000123, 1.0], 0.000123, "0.000000"),
        ([2024, 2025], 2024, "0"),
        ([2024, np.nan], 2024, "0"),
        (pd.array([7, None], "Int64"), 7, "0"),
        ([np.float32(0.5), "a"], 0.5, "0.000000"),
        ([True, False], True, "General"),
        ([date(1950, 3, 1)], datetime(1950, 3, 1), "yyyy-mm-dd"),
        (pd.to_datetime(["1950-03-01", None]), datetime(1950, 3, 1), "yyyy-mm-dd"),
        ([np.datetime64("1950-03-01"), "a"], datetime(1950, 3, 1), "yyyy-mm-dd"),
        ([datetime(2020, 1, 2, 3, 4)], datetime(2020, 1, 2, 3, 4), "yyyy-mm-dd h:mm:ss"),
    ],
)
def test_numbers_and_dates_are_written_as_such(column, value, number_format, tmp_path):
    cell = written(tmp_path, column)["B2"]
    assert (cell.value, cell.number_format) == (value, number_format)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (1234567890123456789, "1234567890123456789"),
        (date(1899, 12, 1), "1899-12-01"),
        (datetime(2020, 1, 1, tzinfo=UTC), "2020-01-01 00:00:00+00:00"),
        (np.inf, "inf"),
        ("=1+1", "=1+1"),
        ("#N/A", "#N/A"),
        ("007", "007"),
    ],
)
def test_what_excel_would_change_is_text(value, text, tmp_path):
    cell = written(tmp_path, [value])["B2"]
    assert (cell.value, cell.data_type) == (text, "s")


def test_missing_values_are_empty_cells(tmp_path):
    sheet = written(tmp_path, pd.Series([np.nan, None, pd.NaT, pd.NA, 1], dtype=object))
    assert [cell.value for cell in sheet["B"]] == ["x", None, None, None, None, 1]


def test_a_column_is_wide_enough_and_takes_a_named_format(tmp_path):
    assert written(tmp_path, [1e12 + 0.5]).column_dimensions["B"].width > len(
        "1,000,000,000,000.50"
    )
    assert written(tmp_path, [0.02], formats={"x": "0.0%"})["B2"].number_format == "0.0%"
