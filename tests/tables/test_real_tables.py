"""Tables as instruments and other programs write them: read right, or refused where they are ambiguous."""

import datetime as dt
import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyoed
from pyoed import InputError, PyOEDWarning, read_measurements, read_schedule

pytestmark = pytest.mark.filterwarnings("ignore::pyoed.PyOEDWarning")

MODEL = pyoed.Model(lambda t, x, u, p: [-p.k * x.conc], {"conc": 1.0}, ["k"])
ONE = pyoed.Problem(MODEL, {"k": 0.5}, {"conc": pyoed.Sensor("conc", 0.1)}, [0.5, 1, 2, 200], budget=2)
TWO = ONE.replace(sensors={name: pyoed.Sensor("conc", 0.1) for name in ("conc", "urine")})
BOTH = [[1, 0.61], [2, 0.37]]


def read(source, problem=ONE, **options):
    data = read_measurements(io.StringIO(source) if isinstance(source, str) else source, problem, **options)
    return (data.drop(columns="sensor") if problem is ONE else data).to_numpy().tolist()


def times(*cells, heading="time", **options):
    return [row[0] for row in read(f"{heading};conc\n" + "".join(f"{cell};0.5\n" for cell in cells), **options)]


SAME = {
    "NONMEM": "ID,TIME,AMT,EVID,MDV,DV\n1,0,100,1,1,0\n1,1,0,0,0,0.61\n1,2,0,0,0,0.37\n",
    "only AMT": "ID,TIME,AMT,DV\n1,0,100,0\n1,1,0,0.61\n1,2,0,0.37\n",
    "DOSE for AMT": "ID,TIME,DOSE,DV\n1,0,10,0\n1,1,.,0.61\n1,2,.,0.37\n",
    "DOSE as a label": "ID,TIME,DOSE,DV\n1,1,10,0.61\n1,2,10,0.37\n",
    "names of samples": "Sample,time,conc\nWT_1h,1,0.61\nWT_2h,2,0.37\n",
    "only MDV": "TIME,MDV,DV\n0.5,1,9\n1,0,0.61\n2,0,0.37\n",
    "comments": "C,ID,TIME,AMT,CMT,DV,WT\n.,1,0,100,1,.,70\nC,1,0.5,.,2,9,70\n.,1,1,.,2,0.61,70\n.,1,2,.,2,0.37,70\n",
    "hashes": "#ID,TIME,EVID,DV\n#1,0.5,0,9\n1,1,0,0.61\n1,1.5,2,0\n1,2,0,0.37\n",
    "NONMEM output": "TABLE NO.  1\n ID TIME DV MDV\n  1.0E+00  1.0E+00  6.1E-01  0\n  1.0E+00  2.0E+00  3.7E-01  0\n",
    "Monolix": "ID\tTIME\tAMOUNT\tY\tYTYPE\tCENS\n1\t0\t5\t.\t.\t.\n1\t1\t.\t0.61\t1\t0\n1\t2\t.\t0.37\t1\t0\n",
    "missing marks": "time,conc\n1,0.61\n1.2,.\n1.4,?\n1.6,#NA\n2,0.37\n",
    "R tabs": '"time"\t"conc"\n"1"\t1\t0.61\n"2"\t2\t0.37\n',
    "R spaces": '"time" "conc"\n"7" 1 0.61\n"3" 2 0.37\n',
    "R commas": '"time","conc"\n"a",1,0.61\n"b",2,0.37\n',
    "R unquoted": "time\tconc\n1\t1\t0.61\n2\t2\t0.37\n",
    "R write.csv2": '"";"time";"conc"\n"1";1;0,61\n"2";2;0,37\n',
    "savetxt": "# time conc\n1.000e+00 6.100e-01\n2.000e+00 3.700e-01\n",
    "savetxt commas": "# time,conc\n1,0.61\n2,0.37\n# the end\n",
    "savetxt tabs": "# The time and conc of run 2\n# time (h) conc (mg/L)\n1\t0.61\n2\t0.37\n",
    "aligned": "  time    conc \n     1    0.61 \n     2    0.37 \n",
    "counter": "Reading,Time,Concentration\n1,1,0.61\n2,2,0.37\n",
    "counter from 11": "Measurement,Time,Reading\n11,1,0.61\n12,2,0.37\n",
    "hash counter": "#,time,conc\n1,1,0.61\n2,2,0.37\n",
    "one subject": "Subject,time_h,conc\nA,1,0.61\n,2,0.37\n",
    "hours": "Date,Hours,conc\n2024-05-01,1,0.61\n2024-05-02,2,0.37\n",
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_two_readings(name):
    assert read(SAME[name]) == BOTH


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("TIME,AMT,DV\n0,100,0.2\n1,0,0.61\n", "row 2, column 'AMT'.*both a dose and a value"),
        ("TIME,DV,BLQ\n1,0.61,0\n2,0.05,1\n", "row 3, column 'DV'.*censored"),
        ("TIME,EVID,DV\n1,0,0.6\n0,4,0\n1,0,0.5\n", "row 3, column 'EVID'.*another occasion"),
        ("TIME,CMT,DV\n1,2,0.6\n1,3,0.5\n", "column 'CMT'.*sensors="),
        ("time,conc\n1,0.61\n2,-99\n", r"row 3, column 'conc'.*missing=\[-99\]"),
        ("time\tconc\n4\t1\t0.61\n8\t2\t0.37\n", "one cell more than the header"),
        ("time,conc\n1,0,61\n2,0,37\n", "decimal comma"),
        ("time,conc,\n1,0,61\n2,0,37\n", "decimal comma"),
        ("time conc pH\n1 0.61 7\n2 7\n", "row 3 has 2 cell"),
        ("time,conc,,\n1,0.61,0.02,3\n2,0.37,0.01,3\n", "may be mean, SD and N"),
        ("time,conc,\n,ctrl,drug\n1,0.6,0.3\n2,0.4,0.1\n", "may be subjects or conditions"),
        (",WT,KO\ntime,conc,conc\n1,0.6,0.3\n", "row above the header.*'WT', 'KO'"),
        (",WT,,KO,\ntime,conc,,conc,\n1,0.6,0.5,0.3,0.2\n", "row above the header.*'WT', 'KO'"),
        ("time,conc,conc\nh,WT,KO\n1,0.6,0.3\n2,0.4,0.1\n", "row below the header.*'WT', 'KO'"),
        ("Sample,time,conc\nWT_1h,1,0.6\nWT_2h,2,0.4\nKO_1h,1,0.3\nKO_2h,2,0.1\n", "'Sample': this column separates"),
        ("time,time unit,conc\n30,min,0.6\n2,h,0.4\n", "several units.*time_unit="),
        ("Reading,time,OD\n1,1,0.61\n2,2,0.37\n", "Unknown sensor 'OD'"),
        ("Reading,time,Concentration\n5,1,0.61\n9,2,0.37\n", "this or column 'Concentration'"),
        ("time,conc\n1,0.6\ntime,conc\n1,0.3\n", "row 3 repeats the header"),
        ("time,conc,unit\n1,0.6,mg/L\n2,370,ug/L\n", "row 3, column 'unit'.*another unit"),
        ("time,conc\n2024-05-01,inf\n2024-05-02,0.37\n", "row 2"),
        ("time,conc\nNaN,x\n2,0.37\n", "row 2"),
        ("time,mean,sd\n1,0.6,0.1\n", "needs the columns 'SD'"),
        ("time,mean,sd,n\n1,0.6,0.1,2.5\n", "row 2, column 'n'.*whole number"),
        ("time,mean,sd,n\n1,0.6,,3\n", "row 2, column 'sd'.*missing"),
        ("time,mean,sd,n\n1,0.6,0.1,1e12\n", "limit of 100,000 readings"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("heading", ["time unit", "TimeUnits", "unit"])
def test_a_column_of_units_converts_the_times(heading):
    assert read(f"time,{heading},conc\n60,min,0.61\n2,h,0.37\n", time_unit="h") == BOTH
    assert read(f"time,{heading},conc\n1,h,0.61\n2,hours,0.37\n") == BOTH


@pytest.mark.parametrize("top", ["Run 4,,", ",rep 1,rep 2", ",WT,"])
def test_a_row_above_the_header_that_tells_nothing_apart(top):
    assert read(f"{top}\ntime,conc,conc\n1,0.6,0.5\n") == [[1, 0.6], [1, 0.5]]


def test_a_reading_below_the_limit_that_is_switched_off_is_named():
    with pytest.warns(PyOEDWarning, match="readings below the limit, in row 3. To use them, set MDV to 0"):
        assert read("TIME,DV,MDV\n1,0.61,0\n8,<LOQ,1\n") == [[1, 0.61]]


def test_the_ways_out():
    assert read("time,conc\n1,0.61\n1.2,-99.0\n1.4,Lost\n2,0.37\n", missing=[-99, "lost"]) == BOTH
    assert read("time,conc\n1,-99\n", missing=[]) == [[1, -99]]
    assert read("time,reading\n1,1\n2,2\n") == [[1, 1], [2, 2]]
    assert read(SAME["NONMEM"], columns={"DV": "conc"}) == BOTH
    text = "TIME,EVID,DVID,DV\n0,1,0,0\n1,0,1,0.6\n1,0,2,5\n1,0,3,7\n"
    assert read(text, TWO, sensors={1: "conc", "2": "urine", 3: None}) == [[1, "conc", 0.6], [1, "urine", 5]]
    assert read(text, select={"DVID": 2}) == [[1, 5]]
    assert list(read_schedule(io.StringIO(SAME["NONMEM"]), ONE)["time"]) == [1, 2]


@pytest.mark.parametrize(
    "header",
    ["time,conc,,,urine,", "time,conc,conc.1,conc.2,urine rep 1,urine_rep2", "time,conc,,,urine,\n,Y1,Y2,Y3,Y1,Y2"],
)
def test_replicates_under_one_heading(header):
    text = f"{header}\n1,0.1,0.2,0.3,4.5,5\n2,0.4,,0.6,6,7\n"
    expected = [[1, "conc", 0.1], [1, "conc", 0.2], [1, "conc", 0.3], [1, "urine", 4.5], [1, "urine", 5]]
    assert read(text, TWO) == [*expected, [2, "conc", 0.4], [2, "conc", 0.6], [2, "urine", 6], [2, "urine", 7]]
    assert read(pd.read_csv(io.StringIO(text), skiprows=[1] if "Y1" in text else []), TWO) == read(text, TWO)


@pytest.mark.parametrize("labels", [("1", "2"), ("wild type", "mutant")])
@pytest.mark.parametrize("heading", ["ID", "Subject", "USUBJID", "simulationConditionId", "Mouse no.", "Gärtank"])
def test_subjects_are_chosen_or_pooled_but_never_unasked(heading, labels):
    a, b = labels
    text = f"{heading},time,conc\n{b},1.1,0.3\n{b},2.1,0.11\n{a},1,0.61\n{a},2,0.37\n"
    for problem in (ONE, TWO):
        for reader in (read_measurements, read_schedule):
            with pytest.raises(InputError, match=f"column '{heading}': this column separates.*select="):
                reader(io.StringIO(text if reader is read_measurements else text.replace("0.", "0.0")), problem)
    assert read(text, select={heading: a.upper()}) == read(pd.read_csv(io.StringIO(text)), select={heading: a}) == BOTH
    assert read(text.replace(f"{a},2,", ",2,"), select={heading: a}) == BOTH
    assert len(read(text, columns={heading: None})) == len(read(text, select={heading: [a, b]})) == 4
    with pytest.raises(InputError, match=f"Unknown label '9'.*'{a}'"):
        read(text, select={heading: 9})


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("replicate", "1 2 1 2"), ("Sample", "S1 S2 S3 S4"), ("pH", "7.0 7.1 6.9 7.2"), ("notes", "ok late ok late")],
)
def test_other_columns_separate_nothing(heading, cells):
    assert len(read(pd.DataFrame({"time": [1, 1, 2, 2], "conc": 0.5, heading: cells.split()}))) == 4


def test_durations_and_units():
    assert times("01:00:00", "26:30:00", "1 days 03:00:00", "1.04:00:00", heading="Time (h)") == [1, 26.5, 27, 28]
    assert times("0", "1:30", heading="Time (h)") == times("0:00", "90:00", heading="time (mm:ss)", time_unit="h")
    assert times("30 min", "1 h 30 min", "2d", time_unit="h") == [0.5, 1.5, 48]
    assert times(30, 90, heading="time [min]", time_unit="hours") == [0.5, 1.5]
    assert times(30, heading="time [min]") == [30]
    assert read(pd.DataFrame({"time": pd.to_timedelta([1, 2], "h"), "conc": [0.61, 0.37]}), time_unit="h") == BOTH
    with pytest.warns(PyOEDWarning, match="If it is a time of day, pass start="):
        times("09:00:00", time_unit="h")


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-05-13 23:30", "2024-05-14T01:00:00"),
        ("13.05.2024 23:30", "14.5.24 1:00"),
        ("5/13/2024 11:30 PM", "5/14/2024 1:00 am"),
        ("13/05/2024 23:30:00", "14/05/2024 01:00:00"),
        ("13-May-2024 23:30", "May 14, 2024 01:00"),
    ],
)
def test_timestamps(cells):
    assert times(*cells, start="2024-05-13 23:00", time_unit="h") == [0.5, 2]


def test_times_of_day_dates_and_zones(tmp_path):
    assert times("9:30", "12:10 pm", start="09:00", time_unit="min") == [30, 190]
    assert times("01/02/2024", start=dt.date(2024, 1, 1), time_unit="d", dayfirst=True) == [31]
    assert times("01/02/2024", start=np.datetime64("2024-01-01"), time_unit="d", dayfirst=False) == [1]
    options = {"start": "2024-05-13 23:00", "time_unit": "h"}
    assert read("Date,Time,conc\n2024-05-14,00:00,0.61\n,01:00,0.37\n", **options) == BOTH
    frame = pd.DataFrame({"date": dt.date(2024, 5, 14), "time": [dt.time(0), dt.time(1)], "conc": [0.61, 0.37]})
    frame.to_excel(tmp_path / "bench.xlsx", index=False)
    assert read(tmp_path / "bench.xlsx", **options) == BOTH
    night = pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin")  # the clocks skip an hour
    assert read(pd.DataFrame({"timestamp": night[1:], "conc": [0.61, 0.37]}), start=night[0], time_unit="h") == BOTH


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["01:00:00"], {}, "time_unit="),
        (["1:30"], {"time_unit": "min"}, r"\(hh:mm\) or \(mm:ss\)"),
        (["2024-05-01 08:00"], {"time_unit": "h"}, "is a date. Pass start="),
        (["2:00 pm"], {"time_unit": "h"}, "time of day. Pass start="),
        (["01/02/2024"], {"time_unit": "d", "start": "2024-01-01"}, "dayfirst="),
        (["13/02/2024", "02/14/2024"], {"time_unit": "d", "start": "2024-01-01"}, "row 3.*another order"),
        (["23:00", "22:30"], {"time_unit": "h", "start": "22:00"}, "row 3.*midnight"),
        (["23:30:00", "00:30:00"], {"time_unit": "h"}, "row 3.*midnight"),
        (["2024-05-01T09:00Z"], {"time_unit": "h", "start": "2024-05-01"}, "time zone"),
        (["2024-05-01"], {"time_unit": "h", "start": "08:00"}, "start must be one"),
        (["45413.5"], {"time_unit": "h", "start": "2024-05-01"}, "plain number"),
        (["1", "02:00:00"], {"time_unit": "h"}, "in one way"),
        (["1"], {"time_unit": "m"}, "time_unit must be"),
    ],
)
def test_doubtful_times_are_refused(cells, options, message):
    with pytest.raises(InputError, match=message):
        times(*cells, **options)


RAW = pd.DataFrame({"time": [1] * 3 + [2] * 4 + [3], "conc": [0.7, 0.55, 0.58, 0.3, 0.45, 0.33, 0.4, 0.2]})
SUMMARY = RAW.groupby("time")["conc"].agg(["mean", "std", "count"])
ROWS = SUMMARY.to_csv(header=False)


@pytest.mark.parametrize(
    "source",
    [
        SUMMARY,
        SUMMARY.assign(sensor="conc"),
        RAW.groupby("time").agg(["mean", "sem", "count"]),
        f"time,conc,SD,N\n{ROWS}",
        f"time,conc_mean,conc (SD),n conc\n{ROWS}",
        f"time,conc,,\n,Mean,SD,N\n{ROWS}",
    ],
    ids=range(6),
)
def test_summaries_have_the_likelihood_of_their_readings(source):
    found = np.array(read(source))
    for rate, sigma in [(0.5, 0.1), (1.3, 0.02)]:
        ours, truth = (stats.norm.logpdf(y, np.exp(-rate * t), sigma).sum() for t, y in (found.T, RAW.to_numpy().T))
        assert ours == pytest.approx(truth, rel=1e-10)


def test_summaries_of_two_sensors_and_of_other_noise():
    for header in ("time,conc,sd,urine,sd,n", "time,conc mean,conc sd,urine mean,urine sd,n"):
        found = pd.DataFrame(read(f"{header}\n1,0.6,0.1,5,2,4\n", TWO)).groupby(1)[2].agg(["mean", "std", "count"])
        assert found.to_numpy() == pytest.approx(np.array([[0.6, 0.1, 4], [5, 2, 4]]))
    assert read("time,conc,conc,mean,sd,n\n1,0.5,0.7,0.6,0.14,2\n") == [[1, 0.5], [1, 0.7]]
    with pytest.raises(InputError, match="only under independent Gaussian noise"):
        read(SUMMARY, ONE.replace(sensors={"conc": pyoed.Sensor("conc", 0.1, noise="laplace")}))


def test_shuffled_cells_give_a_table_or_one_of_our_errors():
    rng, outcomes = np.random.default_rng(1), set()
    texts = [*SAME.values(), f"time,conc,,\n,Mean,SD,N\n{ROWS}", "date,time,conc\n1/2/2024,9:00,1\n1/3/2024,9:00,2\n"]
    texts += ["# save_warmup = 1\n# num_warmup = 1\nlp__,k,warmup\n1,2,0\n1,3,0\n", "parameter,value\nk,1\nk,2\n"]
    pieces = [*',;\t \n"#.-:', "", "inf", "1e999", "9" * 30, "1:30", "2024-05-01", "0001-01-01T00:00+23:00", "ID", "sd"]
    pieces += ["n", "mean", "time", "conc", "sensor", "weight", "date", "unit", "DV", "EVID", "CMT", "30 min", "²"]
    options = [{}, {}, {"time_unit": "h"}, {"time_unit": "d", "start": "2024-01-01", "dayfirst": False}]
    options += [{"select": {"ID": 1}}, {"missing": [0]}, {"sensors": {1: "conc"}}]
    for _ in range(400):
        parts = re.split(r"([,\t \n])", texts[rng.integers(len(texts))])
        for place in rng.integers(len(parts), size=rng.integers(1, 5)):
            parts[place] = pieces[rng.integers(len(pieces))]
        chosen = options[rng.integers(len(options))]
        calls = [(read_measurements, ONE, chosen), (read_measurements, TWO, chosen), (read_schedule, None, chosen)]
        for reader, second, given in [*calls, (read_schedule, ONE, chosen), (pyoed.read_samples, None, {})]:
            try:
                found = reader(io.StringIO("".join(parts)), second, **given)
                assert (found.mean if isinstance(found, pyoed.Prior) else found).notna().to_numpy().all()
                outcomes.add("read")
            except pyoed.PyOEDError:
                outcomes.add("refused")
    assert outcomes == {"read", "refused"}
