"""Measurements and schedules, from files as people save them."""

import datetime
import io
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook

import pyoed
from pyoed import InputError, InputTypeError, PyOEDError, PyOEDWarning, read_measurements, read_schedule
from pyoed.tables.opening import LIMITS

pytestmark = pytest.mark.filterwarnings("error::pyoed.PyOEDWarning")

CLEAN = "time,sensor,value\n0.5,prey,1.25\n0.5,Räuber,-0.75\n1.125,prey,1234.5\n1.125,Räuber,2\n"
WIDE = "time,prey,Räuber\n0.5,1.25,-0.75\n1.125,1234.5,2\n"
ROWS = [[0.5, "prey", 1.25], [0.5, "Räuber", -0.75], [1.125, "prey", 1234.5], [1.125, "Räuber", 2.0]]
HEADER = ["time", "sensor", "value"]


def problem_with(*names, **changes):
    model = pyoed.Model(lambda t, x, u, p: [-p.k * x.c], {"c": 1.0}, ["k"])
    sensors = {name: pyoed.Sensor("c", 0.1) for name in names}
    return pyoed.Problem(model, {"k": 1.0}, sensors, times=[1, 2, 3, 4], budget=2).replace(**changes)


PROBLEM = problem_with("prey", "Räuber")


def european(text):
    return text.replace(",", ";").replace(".", ",")


def read(content, problem=PROBLEM, reader=read_measurements, **options):
    file = io.BytesIO(content.encode() if isinstance(content, str) else content)
    return reader(file, problem, **options).to_numpy().tolist()


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def edited(content, part, change):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if part in name else old.read(name))
    return buffer.getvalue()


SAVED_AS = {
    "clean": str,
    **{
        encoding: lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850")
    },
    "european": european,
    "thousands": lambda text: european(text).replace("1234", "1.234"),
    "spaced thousands": lambda text: european(text).replace("1234", "1\u00a0234"),
    "quoted commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "unicode text": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old line ends": lambda text: text.replace("\n", "\r"),
    "declared": lambda text: "sep=:\n" + text.replace(",", ":"),
    "title": lambda text: "Run A, tank B, by Kim\nTime;14:05\n\n" + european(text),
    "case and spaces": lambda text: text.upper().replace(",", " , "),
    "decomposed": lambda text: text.replace("ä", "a\u0308"),
    "typographic": lambda text: text.replace("-", "−").replace("1.25", "１.２５"),
    "empty rows": lambda text: text.replace("\n", ",\n,,\n \n"),
    "unit in heading": lambda text: text.replace("time", "Time (h)"),
    "fenced": lambda text: f"```csv\n{text}```\n",
    "index": lambda text: pd.read_csv(io.StringIO(text)).to_csv(),
    "notes": lambda text: pd.read_csv(io.StringIO(text)).assign(note='two\nlines; "x"').to_csv(index=False),
    "xlsx of text": lambda text: workbook(about=[["Notes"]], data=[[None, *r.split(",")] for r in text.split()]),
}


@pytest.mark.parametrize("text", [CLEAN, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_saved_forms_give_the_clean_result(text, form):
    assert read(SAVED_AS[form](text)) == ROWS


def test_frames_dicts_and_paths(tmp_path):
    frame = pd.DataFrame(ROWS, columns=HEADER)
    (tmp_path / "m.XLSX").write_bytes(workbook(data=[HEADER, *ROWS]))
    pivoted = frame.pivot(index="time", columns="sensor", values=["value"]).iloc[:, ::-1]
    before = frame.copy()
    for source in (frame, frame.to_dict("list"), frame.convert_dtypes(), pivoted, str(tmp_path / "m.XLSX")):
        pd.testing.assert_frame_equal(read_measurements(source, PROBLEM), before)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(("name", "encoding"), [("глюкоза", "cp1251"), ("濃度", "cp932"), ("żółć", "cp1250")])
def test_the_sensors_names_settle_the_code_page(name, encoding):
    content = f"time,sensor,value\n1,{name},2\n".encode(encoding)
    assert read(content, problem_with(name)) == [[1, name, 2]]
    assert read(content, None, read_schedule, encoding=encoding) == [[1, name, 1]]
    with pytest.warns(PyOEDWarning, match="encoding="):
        read(content, None, read_schedule)


def test_names_that_look_like_something_else():
    problem = problem_with("T", "Na", "k", "K")
    assert read("t,T,Na,K,k\n1,2,3,4,5\n", problem) == [[1, "T", 2], [1, "Na", 3], [1, "K", 4], [1, "k", 5]]
    assert read("t,sensor,value\n1,NA,2\n", problem) == [[1, "Na", 2]]
    with pytest.raises(InputError, match="could be any of 'Ab', 'aB'"):
        read("time,sensor,value\n1,ab,2\n", problem_with("Ab", "aB"))


def test_replicates_and_a_lone_sensor():
    assert read("time,prey,prey\n1,2,3\n") == [[1, "prey", 2], [1, "prey", 3]]
    assert read("time,value\n1,2\n", problem_with("only")) == [[1, "only", 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2,prey,\n\n3,prey,n/a\n", "2 missing readings in column 'value': rows 6, 8"),
        (WIDE + "2,NaN\n", "'prey': row 4.*'Räuber': row 4"),
        (CLEAN.replace("value\n", "value\nh,,mg/L\n"), "row 2, which looks like units"),
        ("Tank,7\n" + CLEAN, "above the header, in row 1"),
        (WIDE.replace("Räuber\n", "Räuber,pH\n").replace("75\n", "75,7\n"), "column 'pH'"),
        (workbook(data=[HEADER, *ROWS], other=[[1, 2]]), "sheet 'other' was not read"),
    ],
    ids=range(6),
)
def test_what_is_left_out_is_reported(content, message):
    with pytest.warns(PyOEDWarning, match=message) as caught:
        assert read(content) == ROWS
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2,pray,1", "column 'sensor': Unknown sensor 'pray'. Did you mean 'prey'"),
        ("2,,1", "column 'sensor': the sensor's name is missing"),
        ("2,prey,<LOQ", "column 'value': this reading is censored.*detection_limit="),
        ("2,prey,#DIV/0!", "column 'value'.*spreadsheet's error"),
        ("2,prey,=A1", "column 'value'.*never computed"),
        ("2,prey,1e999", "column 'value'.*not finite"),
        ("2,prey,10²", "column 'value'.*not a number"),
        ("2,prey,1_0", "column 'value'.*not a number"),
        ('2,prey,"1,234"', "column 'value'.*1234 with a decimal point, and 1.234 with a decimal comma"),
        ("2,prey,1,5", "column 4.*decimal comma"),
        ('2,prey,1,"\n3,prey,1,"', "column 4.*quotation mark"),
        ("5,prey,1", "column 'time'.*past the horizon, 4"),
        ("-1,prey,1", "column 'time'.*before the start"),
        (",prey,1", "column 'time': the time is missing"),
        ("01.02.2024,prey,1", "column 'time'.*is a date"),
        ("1:30,prey,1", "column 'time'.*clock time"),
    ],
)
def test_bad_cells_are_named_by_row_and_column(row, message):
    with pytest.raises(InputError, match=f"row 7, {message}"):
        read(f"{CLEAN}\n{row}\n")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("time,sensor,value\n1,prey,\n", {}, "holds no readings"),
        ("Zeit;prey\n1;2\n", {}, "no header with a column 'time'. Row 1 holds 'Zeit', 'prey'"),
        ("time,sensor,result\n1,prey,2\n", {}, "no column 'value'"),
        ("time,value\n1,2\n", {}, "no column 'sensor'"),
        ("time,prey,wolf\n1,2,3\n", {}, "row 1, column 'wolf': Unknown sensor"),
        ("time,prey,prey (sd)\n1,2,3\n", {}, "is the sensor 'prey' too"),
        ("time,Time,prey\n1,2,3\n", {}, "is 'time' too"),
        (CLEAN, {"decimal": ","}, "'0.5' does not fit"),
        (CLEAN, {"decimal": "comma"}, "decimal must be"),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"encoding": "hex"}, "Unknown encoding"),
        (CLEAN, {"encoding": "ascii"}, "row 3: the text is not valid ascii"),
        (CLEAN, {"sheet": 0}, "has no sheets"),
        (CLEAN, {"columns": {"vlaue": None}}, "Did you mean 'value'"),
        (b"\x1f\x8b\x08\x00\x01\x02", {}, "neither text nor"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
    ],
)
def test_unreadable_files_say_why(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_bad_sources(tmp_path):
    for source, message in [(tmp_path / "no.csv", "does not exist"), (tmp_path, "is a folder"), (CLEAN, "not a path")]:
        with pytest.raises(InputError, match=message):
            read_measurements(source, PROBLEM)
    with pytest.raises(InputTypeError, match="source first"):
        read_measurements(PROBLEM, "data.csv")
    with pytest.raises(InputError, match="row b, column 'time'.*duration"):
        read_measurements(pd.DataFrame({"time": pd.to_timedelta([1], "h"), "prey": 1}, index=["b"]), PROBLEM)


def test_thousands_are_never_guessed():
    text = "time;prey\n1;1.234\n"
    with pytest.raises(InputError, match="row 2, column 'prey'.*decimal="):
        read(text)
    assert read(text, decimal=",") == [[1, "prey", 1234]]
    assert read(text, decimal=".") == read(text.replace(";", ",")) == [[1, "prey", 1.234]]
    with pytest.warns(PyOEDWarning, match="not as thousands"):
        assert read(text.replace(";", "\t")) == [[1, "prey", 1.234]]


def test_columns_are_renamed_and_skipped():
    assert read("Zeit;Beute;pH\n1;2,5;7\n", columns={"zeit": "time", "Beute": "prey", "pH": None}) == [[1, "prey", 2.5]]


def test_sheets():
    content = workbook(first=[HEADER, ROWS[0]], second=[HEADER, *ROWS])
    with pytest.raises(InputError, match="'first', 'second'. Choose one with sheet="):
        read(content)
    assert read(content, sheet="Second") == read(content, sheet=1) == ROWS
    with pytest.raises(InputError, match="Unknown sheet 2"):
        read(content, sheet=2)
    understated = edited(content, "sheet2", lambda xml: re.sub(b'dimension ref="[^"]*"', b'dimension ref="A1"', xml))
    assert read(understated, sheet=1) == ROWS


def test_formulas_and_dates_in_a_workbook():
    content = workbook(data=[HEADER, [1, "prey", "=1+2"]])

    def with_result(result):
        return edited(content, "sheet1", lambda xml: re.sub(b"</f><v ?(/>|></v>)", b"</f><v>%d</v>" % result, xml))

    assert read(with_result(3)) == [[1, "prey", 3]]
    for uncomputed in (content, with_result(0)):
        with pytest.raises(InputError, match="sheet 'data', row 2, column 'value'.*never computed"):
            read(uncomputed)
    for cell, message in [(datetime.date(2024, 5, 1), "is a date"), (True, "not a number")]:
        with pytest.raises(InputError, match=f"row 2, column 'value'.*{message}"):
            read(workbook(data=[HEADER, [1, "prey", cell]]))


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(LIMITS["bytes in a table file"] + 1)
    with pytest.raises(InputError, match="past the limit of 100,000,000 bytes"):
        read_measurements(tmp_path / "huge.csv", PROBLEM)
    with pytest.raises(InputError, match="16,384 columns"):
        read(CLEAN + "1" + "," * 20_000)
    content = workbook(data=[HEADER, *ROWS])
    with pytest.raises(InputError, match="XML entities"):
        read(edited(content, "sheet1", lambda xml: b'<!DOCTYPE x [<!ENTITY a "b">]>' + xml))
    for limit in LIMITS.keys() - {"bytes in a saved file", "samples"}:
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"limit of 2 {limit}"):
            patch.setitem(LIMITS, limit, 2)
            read(content)
    monkeypatch.setitem(LIMITS, "unpacked bytes in a workbook", 100_000)
    assert len(bomb := edited(content, "sheet1", lambda xml: xml + b" " * 200_000)) < 10_000
    with pytest.raises(InputError, match="unpacked bytes"):
        read(bomb)


def test_random_damage_gives_a_table_or_one_of_our_errors():
    warnings.simplefilter("ignore", PyOEDWarning)
    rng, outcomes = np.random.default_rng(0), set()
    originals = [CLEAN.encode(), european(WIDE).encode("utf-16"), b"draw,parameter,value\n0,a,1\n0,b,2\n"] * 3
    for original in [*originals, workbook(data=[HEADER, *ROWS])] * 20:
        content = bytearray(original)
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            content[place] = rng.choice(list(b',;\t"\n\r\0 .-#1e\xff'))
        for reader, second in [(read_measurements, PROBLEM), (read_schedule, None), (pyoed.read_samples, None)]:
            try:
                found = reader(io.BytesIO(content), second)
                numbers = found.mean if isinstance(found, pyoed.Prior) else found.drop(columns="sensor")
                assert np.isfinite(numbers.to_numpy()).all()
                outcomes.add("read")
            except PyOEDError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("problem", [PROBLEM, None], ids=["with problem", "alone"])
@pytest.mark.parametrize(
    "text",
    [
        "Time;Sensor;Weight\n1;prey;1\n2;prey;0,5\n2; Räuber ;1\n",
        "time,prey,Räuber,notes\n1,x,,early\n2,0.5,Yes,\n3,0,no,\n",
    ],
    ids=["long", "wide"],
)
def test_schedules(text, problem):
    expected = pyoed.Design({}, [(1, "prey", 1), (2, "prey", 0.5), (2, "Räuber", 1)]).schedule
    pd.testing.assert_frame_equal(read_schedule(io.StringIO(text), problem), expected)


def test_schedule_defaults_and_faults():
    assert read("time\n1\n1\n2,5\n", problem_with("c"), read_schedule) == [[1, "c", 1], [1, "c", 1], [2.5, "c", 1]]
    with pytest.warns(PyOEDWarning, match="Kept 'prey', 'Prey' apart"):
        read("time,sensor\n1,prey\n2,Prey\n", None, read_schedule)
    for text, message in [
        ("time,sensor,weight\n1,prey,2\n", "row 2, column 'weight': a weight lies between"),
        ("time,sensor,weight\n1,prey,\n", "row 2, column 'weight': the weight is missing"),
        ("time,sensor\n9,prey\n", "row 2, column 'time'.*horizon"),
        ("time,prey,wolf\n1,x,x\n", "column 'wolf': Unknown sensor"),
        ("time\n1\n", "neither a column 'sensor'"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, PROBLEM, read_schedule)
