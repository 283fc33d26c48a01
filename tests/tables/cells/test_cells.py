"""Values, names and categories."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.tables.reading import MONTHS, STRICT, frame, future, later, read, values

pytestmark = STRICT


def middle(cell):
    return values(read(f"t\tv\n1\t1.5\n2\t{cell}\n3\t2.5\n"))["v"]["2"]


@pytest.mark.parametrize(
    "mark", [":", ": c", "***", "...", "…", "x", "/", "[x]", "(NA)", "(D)", "ND", "n.d.", "#N/A", "."]
)
def test_an_agencys_mark_is_a_gap(mark):
    assert middle(mark) is None


@pytest.mark.parametrize("cell", ["4.5 p", "4.5 bep", "4.5(P)", "4.5 [r]", "4.5*"])
def test_a_flag_is_not_part_of_the_number(cell):
    assert middle(cell) == 4.5


@pytest.mark.parametrize("cell", ["4.5 bn", "4.5 k", "4.5m", "1_0", "inf"])
def test_other_text_is_refused(cell):
    with pytest.raises(ValueError, match="line 3"):
        middle(cell)


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#NAME?", "#WERT!", "#####", "Err:502", "=B2+1", "-999", "-99.99"]
)
def test_an_error_or_a_code_is_a_gap_with_a_warning(cell):
    with pytest.warns(UserWarning, match="gap"):
        assert middle(cell) is None


def test_a_value_among_others_like_it_is_no_code():
    assert values(read("t,v\n1,-999\n2,-800\n"))["v"]["1"] == -999


def test_unicode_forms_are_one_name():
    composed, apart = (unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD"))
    panel = read(frame(MONTHS[:3], unique_id=[composed, apart, composed]))
    assert list(values(panel)) == list(later(panel, frame(MONTHS[3:4], unique_id=apart))) == [composed]
    assert list(values(read(frame(MONTHS).rename(columns={"y": apart}), targets=(composed,)))) == [composed]


@pytest.mark.parametrize("typed", ["NORTH-EAST", "North East", "North-East."])
def test_names_that_nearly_match_are_pointed_out(typed):
    table = frame(MONTHS, unique_id="North-East")
    with pytest.warns(UserWarning, match="taken as a new series. Did you mean 'North-East'"):
        later(read(table[:9]), table[9:].assign(unique_id=typed))
    table.loc[3, "unique_id"] = typed
    with pytest.warns(UserWarning, match=f"'North-East', '{typed}'"):
        assert len(read(table).tracks) == 2


def test_a_numbers_own_marks_make_another_name():
    assert len(read(pd.concat(frame(MONTHS, unique_id=name) for name in ("1.1", "11", "-11"))).tracks) == 3


KINDS = ["none", "tv", "none", "leaflet"] * 9


@pytest.mark.parametrize(
    "table",
    [
        frame(MONTHS, kind=KINDS),
        frame(MONTHS, kind=KINDS).to_csv(index=False),
        frame(MONTHS, kind=[None, "tv", None, "leaflet"] * 9),
        frame(MONTHS, kind=pd.Categorical([1, 3, 1, 2] * 9)),
        pl.DataFrame(
            {"ds": MONTHS.values, "y": 1.5, "kind": pl.Series(["1", "3", "1", "2"] * 9, dtype=pl.Categorical)}
        ),
    ],
    ids=["text", "file", "blanks", "pandas", "polars"],
)
def test_a_category_is_a_column_for_each_level_but_the_commonest(table):
    x = read(table, inputs=("kind",)).tracks[0].series.x
    np.testing.assert_array_equal(x, [[0, 0], [1, 0], [0, 0], [0, 1]] * 9)


def test_levels_are_those_of_training():
    panel = read(frame(MONTHS, kind=KINDS, u=2.0), inputs=("kind", "u"))
    coming = pd.DataFrame({"ds": ["2022-01-01", "2022-02-01"], "kind": ["leaflet", "radio"], "u": 3.0})
    with pytest.warns(UserWarning, match="'radio', which it never had in training"):
        assert future(panel, 2, coming)["y"].series.x.tolist() == [[0, 1, 3], [0, 0, 3]]
    with pytest.raises(ValueError, match="input 'kind' is missing at 2022-02-01"):
        future(panel, 2, coming.assign(kind=["tv", None]))


def test_what_is_no_category():
    with pytest.raises(ValueError, match="'1O' is not a number"):
        read(frame(MONTHS[:3], u=["12", "1O", "13"]), inputs=("u",))
    with pytest.raises(ValueError, match="60 levels"):
        read(frame(range(60), u=[f"order {i}" for i in range(60)]), inputs=("u",))
