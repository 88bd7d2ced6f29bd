import pandas as pd
import pytest

import spdyn


def test_columns_become_rows_and_years_cross_the_century():
    wide = pd.DataFrame({"HR90": [1, 2], "HR00": [3, 4], "HR10": [5, 6], "HRX90": 0, "area": [7, 8]}, ["01", "02"])
    long = spdyn.wide_to_long(wide, "HR").set_index(["unit", "time"])
    assert long["HR"].to_dict() == {
        ("01", 1990): 1,
        ("02", 1990): 2,
        ("01", 2000): 3,
        ("02", 2000): 4,
        ("01", 2010): 5,
        ("02", 2010): 6,
    }
    assert list(long.loc["02", "area"]) == [8] * 3


@pytest.mark.parametrize(
    ("columns", "stubs", "message"),
    [(["HR60", "HR70", "RD60"], ["HR", "RD"], "lack periods.*'RD70'"), (["HR60"], "hr", "Did you mean 'HR'"),
     (["HR60", "HR_60"], "HR", "both"), (["HR60", "time"], "HR", "already have a column 'time'")],
)  # fmt: skip
def test_bad_wide_tables(columns, stubs, message):
    with pytest.raises(spdyn.SpdynError, match=message):
        spdyn.wide_to_long(pd.DataFrame(1, range(2), columns), stubs)
