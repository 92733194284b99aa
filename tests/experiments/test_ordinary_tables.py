"""Tables with booleans, categories, dates, identifiers and free text, in each format."""

import numpy as np
import pandas as pd
import pytest

from experiments.harness.errors import InputError
from tests.experiments.test_user_files import read_path

N = 60
_random = np.random.default_rng(0)
DAYS = _random.permutation(900)[:N]
FRAME = pd.DataFrame(
    {
        "order": np.arange(N) + 5001,
        "shipped": pd.Timestamp("2022-01-05") + pd.to_timedelta(DAYS, "D"),
        "class": _random.choice(["1st", "2nd", "None"], N),
        "kg": _random.integers(1000, 9000, N) / 1000,
        "insured": _random.random(N) < 0.5,
        "comment": [f"left at door {number}, with care" for number in range(N)],
        "customerId": _random.integers(100, 130, N),
        "cost": _random.integers(100, 999, N) / 4,
    }
)
NAMES = ["shipped", "class=1st", "class=2nd", "class=None", "kg", "insured"]
YEARS = (DAYS - DAYS.min()) / 365.25
FEATURES = np.column_stack([YEARS, pd.get_dummies(FRAME["class"]), FRAME.kg, FRAME.insured])


@pytest.fixture
def read(tmp_path):
    def read(frame, *arguments):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return read_path(tmp_path / "table.csv", "--target", "cost", *arguments)

    return read


def assert_recoded(selection):
    assert selection.feature_names == NAMES
    np.testing.assert_allclose(selection.features, FEATURES, rtol=1e-14)
    np.testing.assert_array_equal(selection.targets, FRAME.cost)
    left_out = [note.split("'")[1] for note in selection.notes if note.startswith("left out col")]
    assert left_out == ["order", "comment", "customerId"]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.csv", lambda path: FRAME.to_csv(path, index=False)),
        ("a.csv.gz", lambda path: FRAME.to_csv(path, sep=";", decimal=",")),
        ("a.xlsx", lambda path: FRAME.to_excel(path, startrow=2, startcol=1)),
        ("a.parquet", lambda path: FRAME.astype({"class": "category"}).to_parquet(path)),
        ("doubled", lambda path: FRAME.set_index("order", drop=False).to_parquet(path)),
        ("indexed", lambda path: FRAME.set_index(["order", "shipped"]).to_parquet(path)),
    ],
)
def test_every_format_gives_the_same_features(tmp_path, name, save):
    save(tmp_path / name)
    assert_recoded(read_path(tmp_path / name, "--target", "cost"))


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%d.%m.%Y 00:00", "%Y-%m-%dT00:00Z"),
        *("%d %b %Y", "%B %d, %Y", "%A, %B %d, %Y", "%d%b%Y", "%Y-%b-%d", "%Y%m%d"),
    ],
)
def test_other_spellings(read, form):
    insured = FRAME.insured.map({True: "YES", False: "no"})
    assert_recoded(read(FRAME.assign(shipped=FRAME.shipped.dt.strftime(form), insured=insured)))


def test_the_order_of_day_and_month_is_never_guessed(read):
    frame = pd.DataFrame({"on": ["01/02/2024", "01/03/2024"], "cost": [1, 2]})
    with pytest.raises(InputError, match=r"column 1 \('on'\), '01/02/2024'.*--dates day-first"):
        read(frame)
    for order, days in ("day-first", 29), ("month-first", 1):
        np.testing.assert_allclose(read(frame, "--dates", order).features, [[0], [days / 365.25]])


def test_years_of_two_digits_are_not_guessed_at(read):
    frame = FRAME.assign(shipped=FRAME.shipped.dt.strftime("%y-%m-%d"))
    with pytest.raises(InputError, match="day or the year first"):
        read(frame)
    assert_recoded(read(frame, "--dates", "year-first"))
    # These cross from one century to the next wherever the reader puts the divide.
    births = [f"15-Mar-{year:02}" for year in range(0, 100, 10)]
    with pytest.raises(InputError, match=r"\('born'\), the century of .* four digits"):
        read(pd.DataFrame({"born": births, "cost": range(10)}))


def test_a_decimal_mark_in_doubt_is_one_problem_among_others_and_only_if_used(read):
    frame = FRAME.assign(doors=["1,2", "3"] * (N // 2), comment=["4,5", *FRAME.comment[1:]])
    assert_recoded(read(frame, "--drop", "doors"))
    with pytest.raises(InputError, match=r"(?s)2 problems.*'1,2'.*two decimal marks.*missing"):
        read(frame.assign(kg=[None, *FRAME.kg[1:]]))
    with pytest.raises(InputError, match=r"'1,2' in .* is not a number"):
        read(frame.assign(doors=["1,2", "3,4"] * (N // 2)), "--decimal", "point")


@pytest.mark.parametrize("mark", "|;")
def test_a_list_within_a_cell_is_not_split(read, mark):
    found = read(FRAME[["kg", "cost"]].assign(tags=f"red{mark}large"))
    assert found.feature_names == ["kg", f"tags=red{mark}large"]


SALES = FRAME[["class", "kg", "cost"]].sort_values("class")


def summary(label, frame=SALES, how="sum"):
    return pd.DataFrame([{"class": label, **frame[["kg", "cost"]].agg(how).round(2)}])


def grouped(step):
    groups = SALES.groupby("class")
    return [part for name, rows in groups for part in [rows, summary(name, rows)][::step]]


REPORTS = {
    "last": [SALES, summary("合計")],
    "first": [summary("All"), SALES],
    "sorted in": [SALES[:30], summary("Alle"), SALES[30:]],
    "no label": [SALES, summary("")],
    "a sum and a mean": [SALES, summary("Σ", how={"kg": "mean", "cost": "sum"})],
    "one sum": [SALES, summary("Σ").drop(columns="kg")],
    "a mean": [SALES, summary("All", how="mean")],
    "a mean, then a sum": [SALES, summary("Ø", how="mean"), summary("Σ")],
    "statistics": [SALES, summary("Σ"), summary("Max", how="max"), summary("Min", how="min")],
    "a source": [SALES, summary("Σ"), pd.DataFrame({"class": ["Source: registry"]})],
    "only named": [SALES, summary("Total", SALES[:9]), summary("Average", SALES[:9], "mean")],
    "subtotals": grouped(1),
    "subtotals and a total": [*grouped(1), summary("Σ")],
    "subtotals above": [*grouped(-1), summary("Σ")],
}


@pytest.mark.parametrize("report", REPORTS)
def test_summary_rows_are_not_data(read, report):
    found = read(pd.concat(REPORTS[report]))
    np.testing.assert_array_equal(found.targets, SALES.cost)
    assert found.notes[0].startswith("left out the totals")


def test_one_sum_among_rates_marks_a_total(read):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.uniform(1, 9, (40, 3)).round(2), columns=["a", "b", "cost"])
    world = pd.DataFrame({"a": [4.0], "b": [6.5], "cost": [frame.cost.sum()]})
    np.testing.assert_array_equal(read(pd.concat([frame, world])).targets, frame.cost)


@pytest.mark.parametrize(
    "frame",
    [
        SALES.assign(**{"class": "Total"}),
        SALES.assign(**{"class": [*SALES["class"][1:], "Max"]}),
        SALES.loc[SALES.index.repeat(2)],
        pd.DataFrame({"a": [10, 10, 20, 20, 15, 15], "cost": [3, 5, 4, 8, 5, 5]}),
        FRAME[["class"]].assign(cost=FRAME.insured.astype(int)),
        *(pd.DataFrame({"a": a, "cost": 2 * a}) for a in map(np.arange, range(2, 12))),
        pd.DataFrame({"a": 2 ** np.arange(20), "cost": 3 * 2 ** np.arange(20)}),
        *(pd.DataFrame({"a": a, "cost": b}) for a, b in _random.integers(-3, 4, (10, 2, 20))),
    ],
)
def test_rows_that_add_up_by_chance_are_data(read, frame):
    np.testing.assert_array_equal(read(frame).targets, frame.cost)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$12.50", "-$3", "($1,204.50)", "$-4", "7"], [12.5, -3, -1204.5, -4, 7]),
        (["$ (5,570.00)", "$ 12.50"], [-5570, 12.5]),
        (["$250,000", "$99,500"], [250_000, 99_500]),
        (["1.204,50 €", "−3 €"], [1204.5, -3]),
        (["Rs. 100", "Rs. 200"], [100, 200]),
        (["CHF 1'204.50", "CHF 3"], [1204.5, 3]),
        (["5%", "12.5 %", "-25%"], [0.05, 0.125, -0.25]),
    ],
)
def test_money_and_percentages_are_numbers(read, cells, values):
    found = read(pd.DataFrame({"a": cells * 3, "cost": cells * 3}))
    assert found.features[:, 0].tolist() == found.targets.tolist() == values * 3
    assert found.notes[0].startswith("read column 1 ('a') as")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "€6"], r"\('a'\) mixes units \(\$, €\)"),
        (["5%", "6"], r"mixes units \(%, none\)"),
        (["1.250 €", "300 €"], "'1.250 €' in row 2, column 1 could have decimals or thousands"),
    ],
)
def test_unclear_amounts_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(pd.DataFrame({"a": cells, "cost": [1, 2]}))


def test_na_is_a_region_among_codes_or_on_request(read):
    frame = FRAME[["cost"]].assign(region=["EU", "NA", "APAC"] * (N // 3))
    assert read(frame).feature_names == ["region=APAC", "region=EU", "region=NA"]
    frame = frame.replace({"EU": "Europe", "APAC": "Asia"})
    assert read(frame, "--keep", "region").feature_names[-1] == "region=NA"
    with pytest.raises(InputError, match="missing in row 3"):
        read(frame)


@pytest.mark.parametrize(
    ("name", "cells", "is_used"),
    [
        *((name, 7 * DAYS, False) for name in ("Order No", "InvoiceNo", "Unnamed: 0", "")),
        ("code", [f"INV {day}" for day in DAYS], False),
        ("remarks", ["call back", "sold twice"] + [""] * (N - 2), False),
        ("spare", "", False),
        ("paid", 7 * DAYS, True),
        ("floor number", DAYS % 9, True),
    ],
)
def test_what_is_left_out_and_named(read, name, cells, is_used):
    found = read(pd.DataFrame({name: cells, "kg": FRAME.kg, "cost": FRAME.cost}))
    assert found.feature_names == [name] * is_used + ["kg"]
    assert any(note.startswith("left out column 1") for note in found.notes) != is_used


def test_all_problems_come_in_one_message(read):
    frame = FRAME.astype(object)
    frame.loc[3, "kg"], frame.loc[4, "shipped"], frame.loc[5, "cost"] = "heavy", "2023-02-30", "inf"
    frame.loc[[6, 8], "class"], frame.loc[7, "insured"], frame.loc[9, "comment"] = "", "", ""
    with pytest.raises(InputError) as raised:
        read(frame, "--drop", "colour")
    first, *lines = str(raised.value).splitlines()
    assert first.endswith("5 problems.")
    expected = [
        "--drop 'colour' is not a column",
        "'2023-02-30' in row 6, column 2 ('shipped') is not a date",
        "'heavy' in row 5, column 4 ('kg') is not a number",
        "infinite or beyond 1e100 in row 7, column 8",
        "missing in row 8, column 3 ('class') (also row(s) 10); row 9, column 5 ('insured'). ",
    ]
    assert [part for part, line in zip(expected, lines, strict=True) if part not in line] == []


@pytest.mark.parametrize(
    "cells",
    [
        FRAME.kg.map("{} kg".format),
        FRAME.kg.map("Rs. 1,23,45{}".format),
        FRAME.kg.astype(object).where(np.arange(N) < 20, "unknown"),
        FRAME.insured.astype(int).astype(object).where(np.arange(N) > 0, "maybe"),
    ],
)
def test_numbers_with_words_do_not_pass_for_categories(read, cells):
    with pytest.raises(InputError, match=r"\('kg'\).* is not a number"):
        read(FRAME.assign(kg=cells), "--drop-incomplete-rows")


def test_drop_and_keep_take_lists_and_names_with_commas(read):
    frame = FRAME.rename(columns={"kg": "kg, net"})
    found = read(frame, "--drop", "class, Shipped", "--drop", "kg, net", "--keep", "1,customerid")
    assert found.feature_names == ["order", "insured", "customerId"]


def test_years_are_no_identifier_and_a_target_may_be_boolean(read):
    found = read(pd.DataFrame({"year": np.arange(N) + 1950, "cost": FRAME.insured}))
    assert found.feature_names == ["year"] and (found.targets == FRAME.insured).all()


def test_a_workbook_says_which_sheet_it_read(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        FRAME[["kg", "cost"]].to_excel(book, sheet_name="few", index=False)
        FRAME.to_excel(book, sheet_name="all", index=False)
        pd.DataFrame().to_excel(book, sheet_name="blank")
    assert "first sheet, 'few'" in read_path(path, "--target", "cost").notes[0]
    assert_recoded(read_path(path, "--target", "cost", "--sheet", "all"))
    with pytest.raises(InputError, match="none of 'few', 'all'"):
        read_path(path, "--sheet", "other")
    with pytest.raises(InputError, match=r"'blank' is empty.*--sheet"):
        read_path(path, "--sheet", "blank")
