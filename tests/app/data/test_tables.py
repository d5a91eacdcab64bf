"""Tables as people and spreadsheets write them."""

import gzip
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from minimax_torch._app.config.schema import Data
from minimax_torch._app.data import splits
from minimax_torch._app.data.sources import Reader
from minimax_torch._app.data.tables import files
from minimax_torch._app.data.tables.schema import Schema
from minimax_torch._app.errors import UsageError
from minimax_torch._app.text import listed

RANDOM = np.random.default_rng(0)
AGES, PAY = RANDOM.integers(18, 80, 120), RANDOM.uniform(-2000, 9000, 120).round(2)
TOWNS = RANDOM.choice(["Köln", "Bonn", "Bad Tölz"], 120)
RICH = np.where(PAY > 5000, "yes", "no")
PEOPLE = pd.DataFrame({"age": AGES, "pay": PAY, "town": TOWNS, "rich": RICH})
CSV = PEOPLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
FEATURES = np.column_stack((AGES, PAY, TOWNS[:, None] == ["Bad Tölz", "Bonn", "Köln"]))


def read(content, **settings):
    """Return the splits, all rows' features in the file's order, and the warnings."""
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    if not isinstance(content, Path):
        Path("table.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        content = Path("table.csv")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = splits.load(Data(name=str(content), **settings))
    inputs = data.train.source
    return data, inputs[np.arange(inputs.shape[0])], " ".join(str(w.message) for w in caught)


def assert_is_people(content, **settings):
    data, features, said = read(content, **settings)
    np.testing.assert_array_equal(features, FEATURES.astype(np.float32))
    assert np.array(data.classes)[data.train.labels].tolist() == RICH[data.train.rows].tolist()
    return said


def changed(column, rows, values):
    table = PEOPLE.astype(object)
    table.loc[rows, column] = values
    return table


@given(
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    top=st.sampled_from(["", "Survey of pay\n", "Survey of pay\n\n", "# by: me\n# on: Monday\n"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    header=st.booleans(),
)
def test_every_dialect_gives_the_same_table(encoding, top, end, **dialect):
    text = top + PEOPLE.to_csv(index=False, lineterminator="\n", **dialect)
    stated = None if encoding.startswith("utf-8") else encoding
    assert_is_people(text.replace("\n", end).encode(encoding), encoding=stated)


def test_every_format_gives_the_same_table():
    for suffix in ("gz", "bz2", "xz", "zip"):
        PEOPLE.to_csv(f"a.csv.{suffix}", index=False)
    Path("a.csv.zst").write_bytes(pa.compress(CSV.encode(), "zstd", asbytes=True))
    PEOPLE.astype({"town": "category"}).set_axis(np.arange(120)[::-1].copy()).to_parquet(
        "a.parquet"
    )
    PEOPLE.to_json("a.json", orient="records")
    changed("age", [5], str(AGES[5])).to_json("a.jsonl", orient="records", lines=True)
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"Read me": ["A survey"]}).to_excel(book, sheet_name="Notes")
        PEOPLE.to_excel(book, sheet_name="People", index=False, startrow=2, startcol=1)
    for path in Path().glob("a.*"):
        said = assert_is_people(path)
        assert ("data.sheet" in said) == (path.suffix == ".xlsx")
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(UsageError, match=f"{path}.*(truncated|not valid JSON)"):
            read(path)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("Staff,,,May 2021\n" + CSV, "May 2021"),
        ("Report,2021,,\n,,,\n" + CSV, "Report"),
        ("Person,,Place,\n" + CSV, "Person"),
        (f"{HEADER}\nyears,EUR,,\n{BODY}", "units"),
        (CSV + "Source: the survey\n", "Source"),
        (CSV + "Source: the survey,,,\n", "Source"),
        (CSV + f"Grand total,{PAY.sum():.2f},,\n", "Grand total"),
        (CSV + f"{AGES.sum()},{PAY.sum():.2f},Insgesamt,no\n", "Insgesamt"),
        (CSV + "48,3500,Average,no\n", "Average"),
        (PEOPLE.to_csv(), "numbers the rows"),
        (PEOPLE.to_csv(index_label=False), "numbers the rows"),
        ("1990,2000,town,rich\n" + BODY, "data.header"),
        ("0,1,2,3\n" + BODY, "data.header"),
    ],
    ids=range(13),
)
def test_rows_that_are_no_examples_are_left_out_by_name(text, named):
    assert named in assert_is_people(text)


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace("\n", ",\n") + ",,,,\n\n",
        CSV.replace("\n", f"\n\n{HEADER}\n", 2).replace(f"\n\n{HEADER}", "", 1),
        "sep=;\n" + CSV.replace(",", ";"),
        PEOPLE.to_csv(index=False, sep=" "),
        PEOPLE.to_csv(index=False, quoting=1).replace(",", ", "),
    ],
    ids=["margins", "repeated header", "stated separator", "spaces", "spaces before quotes"],
)
def test_mere_formatting_keeps_the_names_and_draws_no_warning(text):
    assert assert_is_people(text, label="rich") == ""
    assert read(text, label="rich")[0].table.names == ["age", "pay", "town", "rich"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_another_encoding_is_asked_for(encoding):
    with pytest.raises(UsageError, match=f"not in the encoding UTF-8.*data.encoding.*{encoding}"):
        read(CSV.encode(encoding))


def test_names_that_parse_as_numbers_keep_their_text():
    versions = np.resize(["3.1", "3.10", "3.9"], 120)
    table = PEOPLE.assign(town=versions, rich=np.sort(versions))
    data = read(table.to_csv(index=False) + "Total,,,\n", categorical="town", group="town")[0]
    assert data.classes == data.groups == ["3.1", "3.10", "3.9"]
    assert data.table.columns[-1]["categories"] == data.classes
    assert np.array(data.classes)[data.test.labels].tolist() == [
        *table.rich[data.test.rows.numpy()]
    ]


@pytest.mark.parametrize(("form", "zero"), [("$ {}", " $ -   "), ("{} €", "- €")])
def test_an_accounting_dash_is_zero(form, zero):
    pay = [form.format(number) if number > 0 else zero for number in PAY]
    assert read(PEOPLE.assign(pay=pay))[1][:, 1].tolist() == pytest.approx(PAY.clip(0).tolist())


def test_a_dropped_column_of_picture_names_leaves_a_table():
    table = PEOPLE.assign(photo=[f"{number}.jpg" for number in range(120)])
    assert_is_people(table, label="rich", drop="photo")


def test_only_filled_cells_count_towards_a_workbooks_size():
    PEOPLE.to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save("a.xlsx")
    assert_is_people(Path("a.xlsx"))
    book.active["XFD1048576"] = 1
    book.save("a.xlsx")
    with pytest.raises(UsageError, match="takes over"):
        read(Path("a.xlsx"))


@pytest.mark.parametrize(
    "spell",
    [
        "{:,.2f}".format,
        "{:.2f} kr".format,
        "{:.5e}".format,
        lambda n: f"${n:,.2f}" if n > 0 else f"(${-n:,.2f})",
        lambda n: f"{n:,.2f} €".replace(",", "\u00a0").replace(".", ",").replace("-", "\u2212"),
        lambda n: f"{abs(n):,.2f}{'-' * (n < 0)}".translate(str.maketrans(",.", ".,")),
        lambda n: f"CHF {n:,.2f}".replace(",", "'"),
    ],
)
def test_numbers_in_any_spelling(spell):
    assert_is_people(PEOPLE.assign(pay=PEOPLE.pay.map(spell)))


def test_spellings_of_a_category_or_class_are_merged_and_named():
    table = changed("town", np.flatnonzero(TOWNS == "Bonn")[:3], ["BONN", "Bonn.", " bonn"])
    table.loc[np.flatnonzero(RICH == "no")[0], "rich"] = "No"
    said = assert_is_people(table)
    assert "'BONN' as 'Bonn'" in said and "'No' as 'no'" in said
    data = read(PEOPLE.assign(gene=np.resize(["AA", "Aa", "aa"], 120)), label="rich")[0]
    assert data.table.columns[-1]["categories"] == ["AA", "Aa", "aa"]


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        (["+", "-"], ["+", "-"]),
        (["None", "Mild"], ["Mild", "None"]),
        (["EU", "NA", "AS"], ["AS", "EU", "NA"]),
        (["1.0", "1.000000e+01", "2"], ["1", "2", "10"]),
    ],
)
def test_classes_that_look_like_something_else(values, classes):
    assert read(PEOPLE.assign(rich=np.resize(values, 120)))[0].classes == classes


@pytest.mark.parametrize(("word", "stated"), [("?", None), ("refused", None), (-999, "-999")])
def test_missing_numbers_are_the_training_median(word, stated):
    data, features, said = read(changed("age", range(0, 120, 6), word), missing=stated)
    rows = data.train.rows.numpy()
    assert set(features[::6, 0]) == {np.median(AGES[rows[rows % 6 > 0]])}
    assert "20 in age" in said


@pytest.mark.parametrize(
    ("cells", "reason"),
    [
        (pd.date_range("2020-01-01", periods=120).strftime("%d.%m.%Y"), "dates"),
        (pd.date_range("2020-01-01", periods=120).strftime("%b %d, %Y"), "dates"),
        (RANDOM.permutation(120) + 1, "numbers the rows"),
        ([f"P{n:04}" for n in range(120)], "names the rows"),
        ([f"a long remark about person {n}" for n in range(120)], "free text"),
        ("", "empty"),
    ],
)
def test_a_column_is_left_out_with_its_true_reason(cells, reason):
    said = assert_is_people(PEOPLE.assign(extra=cells), label="rich")
    assert said.startswith("Column extra is left out") and reason in said


def test_keys_overrule_a_guess():
    table = PEOPLE.assign(**{"n": range(120), "zip (5, US)": np.resize([2134, 90210], 120)})
    columns = read(table, label="rich", numeric="n", categorical="zip (5, US)")[0].table.columns
    assert columns[-2]["high"] == 119
    assert columns[-1]["categories"] == ["2134", "90210"]
    assert listed('[a (kg), "b, c", d (x, y)]') == ["a (kg)", "b, c", "d (x, y)"]
    assert "continuous" in read(PEOPLE.assign(rich=AGES // 2 + 0.5))[2]


THOUSANDS = PEOPLE.assign(pay=[f"{n:,}".replace(",", ".") for n in AGES * 25])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (THOUSANDS.to_csv(index=False, sep=";"), "column pay .*data.decimal"),
        (THOUSANDS, "column pay .*data.decimal"),
        (changed("pay", [7], "about 50"), "line 9 has 'about 50'"),
        (PEOPLE.assign(age=[f"{n} {'kg' if n % 2 else 'lb'}" for n in AGES]), "units: kg, lb"),
        (changed("pay", [7], 1e40), "line 9.*too large"),
        (CSV + "44,1200\n", "line 122 has 2 cells"),
        (CSV + "44,1200,Bonn,no,3\n", "line 122 has 5 cells"),
        (CSV.replace("Bonn", '"Bonn', 1), "line"),
        (CSV + '44,1200,Bonn,"no\n45,1200,Bonn,no\n', "quote on line 122"),
        (HEADER, "holds no table"),
        (b"\x80\x04K\x01.", "pickle"),
    ],
    ids=range(11),
)
def test_an_ambiguous_or_broken_table_is_refused_with_its_cause(content, message):
    with pytest.raises(UsageError, match=message):
        read(content)


def test_data_decimal_settles_thousands():
    assert read(THOUSANDS, decimal=",")[1][:, 1].tolist() == (AGES * 25).tolist()


def test_a_large_file_is_read_in_blocks_within_the_limit(monkeypatch):
    monkeypatch.setattr(files, "BLOCK_CHARACTERS", 300)
    table = changed("town", np.flatnonzero(TOWNS == "Bad Tölz")[3:], "Bad\nTölz")
    table.loc[100, "pay"] = f"{PAY[100]} "
    table.loc[110, "age"] = f"{AGES[110]}.0"
    assert_is_people(table)
    monkeypatch.setattr(files, "most_bytes", lambda: 2000)
    packed = gzip.compress(CSV.encode())
    assert len(packed) < 2000
    with pytest.raises(UsageError, match="takes over"):
        read(packed)
    monkeypatch.setattr(files, "_text_blocks", None)  # a plain file is refused unread
    with pytest.raises(UsageError, match="takes over"):
        read(CSV)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_later_file_is_read_through_the_schema():
    doors = np.resize(["2", "3", "5+"], 120)
    schema = read(PEOPLE.assign(doors=doors, pay=AGES * 25), label="rich")[0].table

    def later(text):
        Path("later.csv").write_text(text, "utf-8")
        table = Reader(Data()).read_table(Path("later.csv"), schema)
        return schema.encode(table, Data())[np.arange(len(table))].tolist()

    wanted = [[30, 1250, 0, 1, 0, 0, 1, 0]]
    assert later("Doors;TOWN;note;Pay;Age\n3;bonn;x;1.250;30\n") == wanted
    assert later("30,1250,Bonn,3\n") == wanted
    with pytest.raises(UsageError, match="no column 'pay'"):
        later("age,town,doors\n30,Bonn,2\n")
    with pytest.raises(UsageError, match="line 2 has 'thirty'"):
        later("age,pay,town,doors\nthirty,900,Bonn,2\n")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_test_file_has_the_training_files_classes():
    PEOPLE.to_csv("train.csv", index=False)
    PEOPLE.assign(rich=PEOPLE.rich.str.upper() + ".").iloc[:30, ::-1].to_csv(
        "test.csv", index=False
    )
    assert Reader(Data(name="train.csv")).raw["test"].labels.tolist() == [*RICH[:30]]


@pytest.mark.filterwarnings("ignore:.*Only the first 2 are read")
@pytest.mark.parametrize(
    ("text", "reviews"),
    [
        (
            "Review\nfine, very good\ndull, long\nTotal\n",
            ["fine, very good", "dull, long", "Total"],
        ),
        ("review,label\nfilm 1,\nfilm 2,\nNote: dull\n", ["film 1", "film 2", "Note: dull"]),
        ("id,review\n1,fine\n2,dull\n3,long\nBy: me, you, them\n", ["fine", "dull", "long", "you"]),
        ("id,review\n1,007\n2,3.10\n", ["007", "3.10"]),
    ],
)
def test_a_file_of_texts_to_predict_keeps_every_row(text, reviews):
    Path("new.csv").write_text(text)
    schema = Schema([], text="review")
    table = Reader(Data()).read_table(Path("new.csv"), schema, every_row=True)
    assert schema.texts(table).tolist() == reviews


def test_stray_quotes_and_empty_texts_are_pointed_out():
    reader, schema = Reader(Data()), Schema([], text="review")
    Path("new.csv").write_text('review\nfine\n"good\ndull\n"bad\nlong\n')
    with pytest.raises(UsageError, match="quote on line 3"):
        reader.read_table(Path("new.csv"), schema, every_row=True)
    Path("new.csv").write_text("id,review\n1,fine\n2,\n3, \n")
    with pytest.warns(UserWarning, match="empty on line 3, 4"):
        schema.texts(reader.read_table(Path("new.csv"), schema, every_row=True))


def test_a_quote_in_a_tsv_file_of_prose_is_text():
    lines = ['"so it begins\t1', "and goes on\t-1", 'and ends"\t1']
    Path("prose.tsv").write_text("\n".join(["text\tlabel", *lines * 3]))
    table = Reader(Data()).read_table(Path("prose.tsv"), None)
    assert table.columns["text"].to_pylist() == [line.split("\t")[0] for line in lines * 3]


@given(st.text('ab1.,;"\n -\t', max_size=60))
def test_any_text_gives_a_table_or_a_usage_error(text):
    try:
        data, features, _ = read("x,y\n1,a\n" + text)
    except UsageError:
        return
    assert np.isfinite(features).all() and len(data.classes) > 1
