import argparse
import bz2
import gzip
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file

from experiments.harness import user_files
from experiments.harness.errors import InputError
from experiments.harness.user_files import table

HEADER = "größe,rooms,price\n"
BODY = "1204.5,3,250000\n88.25,2,-13.5\n0.125,5,4e3\n"
CLEAN = HEADER + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FEATURES = np.array([[1204.5, 3], [88.25, 2], [0.125, 5]])
TARGETS = np.array([250000, -13.5, 4000])


def read_path(path, *arguments):
    parser = argparse.ArgumentParser()
    user_files.add_arguments(parser)
    return user_files.read(parser.parse_args([str(path), *arguments]))


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_path(path, "--target", "price", *arguments)

    return read


def assert_clean(selection):
    np.testing.assert_array_equal(selection.features, FEATURES)
    np.testing.assert_array_equal(selection.targets, TARGETS)


SAVED_FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "grouped by points": GERMAN.replace("1204", "1.204").replace("250000", "250.000"),
    "grouped by commas": CLEAN.replace("1204.5", '"1,204.5"').replace("250000", '"250,000"'),
    "grouped by spaces": GERMAN.replace("250000", "250\u00a0000").replace("-", "−"),
    "money": re.sub(r"(?<=\d)(?=[;\n])", " €", GERMAN),
    "separator line": "sep=;\n" + GERMAN,
    "title": "House prices\n\n" + CLEAN,
    "title that is the target": "Price,,\n" + CLEAN,
    "title with commas": "Prices, by size, 2024\nExported, today, by us, again\n" + CLEAN,
    "numeric title": "2024\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "stray spaces and case": CLEAN.replace("price", " PRICE\u00a0").replace(",", " , "),
    "empty margins": "," + CLEAN.replace("\n", ",\n,"),
    "numpy header": "# " + CLEAN,
    "pandas index": pd.DataFrame({"a": FEATURES[:, 0], "b": [3, 2, 5], "price": TARGETS}).to_csv(),
    "numeric names": "2019,2020,price\n" + BODY,
    "name on two lines": CLEAN.replace("rooms", '"rooms,\nall"'),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


@pytest.mark.oldest
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_way_of_saving_gives_the_clean_result(read, form):
    for encoding, newline in zip(ENCODINGS, itertools.cycle(["\n", "\r\n", "\r"])):
        text = SAVED_FORMS[form].replace("\n", newline)
        assert_clean(read(text.replace("−", "-" if encoding == "cp1252" else "−").encode(encoding)))


@pytest.mark.parametrize("target", ["3", "-1"])
@pytest.mark.parametrize("text", [BODY, "House prices\n" + BODY, CLEAN, "Title\n" + GERMAN])
def test_a_target_by_position_loses_no_row(read, text, target):
    assert_clean(read(text, "--target", target))


def test_random_tables_survive_the_round_trip(read):
    rng = np.random.default_rng(0)
    for sep, decimal in [(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")] * 6:
        shape = rng.integers(1, 30), rng.integers(2, 7)
        values = rng.standard_normal(shape) * 10.0 ** rng.integers(-20, 20, shape)
        frame = pd.DataFrame(values).add_prefix("c")
        text = frame.to_csv(sep=sep, decimal=decimal, index=False, header=rng.random() < 0.5)
        selection = read(text, "--target", "1")
        np.testing.assert_array_equal(np.c_[selection.targets, selection.features], values)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_an_accent_far_down_is_read(read, encoding):
    text = "town,price\n" + "Ulm,1\nUlm,2\n" * 20_000 + "Köln,3\n"
    assert read(text.encode(encoding)).feature_names == ["town=Köln", "town=Ulm"]


def test_an_assumed_code_page_is_reported_and_can_be_overridden(read):
    content = CLEAN.replace("größe", "площадь").encode("cp1251")
    assert "--encoding" in read(content).notes[0]
    assert read(content, "--encoding", "cp1251").feature_names == ["площадь", "rooms"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + CLEAN.replace(",2,", ",,"), r"missing.*row 5, column 2 \('rooms'\)"),
        (CLEAN.replace("4e3", "NA"), r"missing.*row 4, column 3 \('price'\)"),
        (CLEAN + "1,2\n", r"missing.*row 5, column 3"),
        (HEADER + "NA,NA,NA\n" + BODY, r"missing.*row 2, column 1"),
        (CLEAN.replace("4e3", "-inf"), r"infinite.*row 4, column 3"),
        (CLEAN.replace("88.25", "inf"), r"infinite.*row 3, column 1"),
        (CLEAN.replace(",3,", ",three,"), r"'three' in row 2, column 2 \('rooms'\)"),
        ("a,price\n1,Ulm\n3,Rom\n", r"'Ulm' in row 2, column 2 \('price'\)"),
        (
            HEADER + "m²,n,€\n" + BODY,
            "(?s)3 problems.*'m²' in row 2.*'n' in row 2.*'€' in row 2, column 3",
        ),
        (CLEAN + "1,2,3,4\n", "row 5 has more cells than the header"),
        (CLEAN + '1,"2,3\n', "quotation mark"),
        ("a;price\n1,234;5\n2,500;6\n", "'1,234' in row 2, column 1 could have decimals or thou"),
        ("a;price\n1,5;5\n2.5;6\n", "two decimal marks"),
        ("0,1,2\n" + BODY, "row 1 .* could be a header or data"),
        ("oops" + BODY, "row 1 .* could be a header or data"),
        (BODY, "no header, so give a position from 1 to 3"),
        (CLEAN.replace("price", "cost"), "not a column.*'größe', 'rooms', 'cost'"),
        ("Price,a,PRICE\n" + BODY, "fits column 1 .*, column 3"),
        ("price\n1\n2\n", "single cell"),
        (HEADER, "no rows of data"),
        ("", "empty"),
        (",,\n,,\n", "empty"),
        (bz2.compress(CLEAN.encode()), "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip file is damaged"),
        (b"PK\x03\x04 cut short", "not an Excel workbook"),
        (b"PAR1 cut short", "not a readable Parquet file"),
        ("1," * table.MAX_COLUMNS + "1\n", "limit of 2,000 columns"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_refusal_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    text = "a;price\n1,234;5\n2,500;6\n"
    assert read(text, "--decimal", "comma").features.tolist() == [[1.234], [2.5]]
    assert read(text, "--decimal", "point").features.tolist() == [[1234], [2500]]
    assert_clean(read("0,1,2\n" + BODY, "--header-row", "1", "--target", "2"))
    assert len(read("0,1,2\n" + BODY, "--header-row", "0", "--target", "3").targets) == 4


def test_rows_and_columns_are_dropped_only_on_request(read):
    text = "".join(f"town,{line}\n" for line in (CLEAN + "1,,2").split("\n"))
    selection = read(text, "--drop", "Town", "--drop-incomplete-rows")
    assert_clean(selection)
    assert selection.notes == ["left out 1 incomplete row(s): 5"]


def test_an_oversized_or_absent_file_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(10 * table.MAX_BYTES)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_path(tmp_path / "big.csv")
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_path(tmp_path / "absent.csv")


def test_libsvm(tmp_path):
    path = tmp_path / "data"
    dump_svmlight_file(FEATURES, TARGETS, str(path), zero_based=False, comment="a comment")
    text = path.read_text()
    path.write_text(text, encoding="utf-16", newline="\r\n")
    assert_clean(read_path(path))
    for line, message in [
        ("1 1:oops", r"row 8 \('1 1:oops'\)"),
        ("1 2:nan", "missing.*row 8, column 2"),
        ("1 2000000000:1", "limit"),
    ]:
        path.write_text(f"{text}{line}\n1 1:1\n")
        with pytest.raises(InputError, match=message):
            read_path(path)


@pytest.mark.parametrize(
    ("arrays", "arguments"),
    [
        ({"X": FEATURES, "y": TARGETS}, []),
        ({"Price": TARGETS[:, None], "data": FEATURES}, ["--target", "price"]),
        ({"a": FEATURES[:, 0], "c": [3, 2, 5], "y": TARGETS, "id": list("abc")}, ["--drop", "id"]),
        ({"table": np.c_[FEATURES, TARGETS]}, ["--target", "-1"]),
    ],
)
def test_npz(tmp_path, arrays, arguments):
    np.savez(tmp_path / "data.npz", **arrays)
    assert_clean(read_path(tmp_path / "data.npz", *arguments))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": FEATURES, "y": TARGETS[:2]}, r"X \[3, 2\], y \[2\]"),
        ({"X": FEATURES, "y": [1, np.nan, 2]}, r"missing.*row 2, column 3 \('y'\)"),
        ({"X": FEATURES, "y": list("abc")}, "'a' in row 1, column 3"),
        ({"X": FEATURES, "y": TARGETS.astype(object)}, "numeric NumPy arrays"),
        ({"X": FEATURES, "other": TARGETS}, "--target"),
        ({"X": np.zeros((3, 3000)), "y": TARGETS}, "limit"),
    ],
)
def test_npz_refusals(tmp_path, arrays, message):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read_path(tmp_path / "data.npz")
