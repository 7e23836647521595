"""Times and layouts as instruments and trial databases write them."""

import numpy as np
import pandas as pd
import pytest

import nemo_jax as nemo
from nemo_jax._table import Schema, to_records

PLAIN = Schema("id", "time", "value")
PLATE = "Time\tA1\tA2\tA3\n" + "".join(f"{h}:00:22\t0.{h}1\t0.{h}2\t0.{h}4\n" for h in range(5))


def table(times):
    size = len(times)
    return pd.DataFrame(
        {"id": [1] * size + [2] * size, "time": times * 2, "value": range(2 * size)}
    )


def hours(data):
    return (nemo.read(data)["time"].drop_duplicates() / pd.Timedelta("1h")).tolist()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["0:00", "30:00", "45:00", "1:00:00", "2:30:00"], [0, 0.5, 0.75, 1, 2.5]),
        (["0:30", "1:00:00", "1:30", "2:00"], [0.5, 1, 1.5, 2]),
        (["12:00", "23:00", "24:00:00", "36:00:00"], [12, 23, 24, 36]),
        (["-PT15M", "PT0H", "PT1H30M", "PT2,5H", "P1DT2H", "P1W"], [-0.25, 0, 1.5, 2.5, 26, 168]),
        (["Baseline", "30 min", "1 h", "1.5 hours", "2 days"], [0, 0.5, 1, 1.5, 48]),
    ],
)
def test_durations(times, expected):
    assert hours(table(times)) == expected


def test_minutes_and_hours_in_no_order_are_refused():
    with pytest.raises(nemo.DataError, match="Two forms are mixed"):
        nemo.read(table(["1:00:00", "30:00", "0:00", "2:00:00", "15:00", "1:30:00"]))


@pytest.mark.parametrize(
    "times",
    [
        ["baseline_arm_1", "month_3_arm_1", "month_6_arm_2", "month_12_arm_1"],
        ["Baseline (Arm 1: Drug)", *(f"Month {x} (Arm 1: Drug)" for x in (3, 6, 12))],
        [f"Period 2 Day {x}" for x in (0, 3, 6, 12)],
        ["0 months", "3 months", "6 months", "1 year"],
        ["PT0H", "PT3H", "PT6H", "PT12H"],
    ],
)
def test_labels(times):
    assert nemo.read(table(times))["time"][:4].tolist() == [0, 3, 6, 12]


@pytest.mark.parametrize("odd", ["End of Treatment", "Unscheduled 1", "Month 3"])
def test_the_label_without_a_time_is_the_one_blamed(odd):
    with pytest.raises(nemo.DataError, match=f"row 3: '{odd}' does not give a time as 'Week 2'"):
        nemo.read(table(["Baseline", "Week 2", "Week 4", odd]))


@pytest.mark.parametrize(
    "times",
    [
        [202011, 202012, 202101],
        [202052, 202101],
        [20203, 20204, 20211],
        [202401311230, 202402010900],
    ],
)
def test_years_joined_to_their_parts_get_a_note(times):
    assert "is read as numbers. If they are" in to_records(table(times), PLAIN).notes[0]


def test_other_large_numbers_get_none():
    assert to_records(table([200000, 200500, 201000]), PLAIN).notes == ()


@pytest.mark.parametrize("value", ["score", "value"])
def test_a_unit_in_wide_names(value):
    wide = pd.DataFrame({"id": [1, 2], "arm": 0, "score.pre": 9, "score.2m": [1, 3], "score.4m": 2})
    long = nemo.read(wide, value=value)
    assert long[["time", value, "score.pre"]][:2].to_numpy().tolist() == [[2, 1, 9], [4, 2, 9]]


@pytest.mark.parametrize("stem", ["", "value_"])
def test_wide_names_in_several_units_are_one_set(stem):
    names = [stem + x for x in ("15 min", "30 min", "1 h", "2 h", "1 day")]
    wide = pd.DataFrame(np.arange(10).reshape(2, 5), columns=names).assign(id=["a", "b"])
    assert hours(wide) == [0.25, 0.5, 1, 2, 24]
    assert nemo.read(wide)["value"].tolist() == list(range(10))


def test_several_columns_name_a_visit():
    index = pd.MultiIndex.from_product(
        [["a/1", "b"], [1, 2], [1, 2, 3]], names=["id", "day", "run"]
    )
    wide = pd.DataFrame(np.arange(48).reshape(12, 4), index).add_prefix("value.").reset_index()
    with pytest.raises(nemo.DataError, match=r"pass visit=\['day', 'run'\]"):
        nemo.read(wide)
    long = nemo.read(wide, visit=["day", "run"])
    assert long.groupby(["id", "day", "run"]).size().tolist() == [4] * 12
    records = to_records(long, Schema("id", "time", "value", visit=("day", "run")))
    assert "only 2 subjects" in " ".join(records.notes)


@pytest.mark.parametrize(
    ("below", "note"),
    [
        ("\nResults\n\t1\t2\t3\t4\nA\t1.2\t1.3\t1.2\t1.1\tMax V\n", "Skipped 3 lines below"),
        ("\t\t\t\nWell\tA1\tA2\tA3\nMax V\t1.2\t1.3\t1.2\n", "Skipped 2 lines below"),
        ("End of run\nStopped\tby hand\n", "Skipped 2 lines below"),
        ("0:00:00\n0:00:00\n", "Left out the last 2 rows"),
    ],
)
def test_what_follows_a_run_is_left_out_with_a_note(tmp_path, below, note):
    (path := tmp_path / "a.txt").write_text(PLATE + below)
    records = to_records(path, PLAIN)
    assert (records.value.size, records.value.mean()) == (15, pytest.approx(0.2 + 0.07 / 3))
    assert note in " ".join(records.notes)


def test_data_below_a_blank_line_are_not_a_footer(tmp_path):
    path, top = tmp_path / "a.csv", "id,time,value\na,1,2\na,2,3\n\n"
    path.write_text(top + "b,1,4\nb,2,\n")
    assert len(nemo.read(path)) == 4
    path.write_text(top + "b,1,x4\n")
    with pytest.raises(nemo.DataError, match="'x4' is not a number"):
        nemo.read(path)
    path.write_text(PLATE + "\nGFP\n" + PLATE)
    with pytest.raises(nemo.DataError, match="A second table starts at line 9"):
        nemo.read(path)


def test_times_in_a_row(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "Label: OD\nCycle Nr.,1,2,3\nTime [s],0,1800.2,3600\nTemp. [C],30,30.1,30\n"
        "A3,1,2,3\nB3,4,5,6\nC3,7,8,9\n\nEnd Time:,4 March\n"
    )
    with pytest.raises(nemo.DataError, match=r"Pass time='Time \[s\]'"):
        nemo.read(path)
    long = nemo.read(path, time="Time [s]")
    assert long["value"].tolist() == list(range(1, 10))
    assert long["Time [s]"].tolist() == [0, 1800.2, 3600] * 3


@pytest.mark.parametrize("where", ["id", "time"])
def test_an_outcome_seen_too_little_is_named(where):
    data = table([0, 1, 2]).assign(iron=lambda x: x["value"].where(x[where] == 1))
    with pytest.raises(nemo.DataError, match="of 'iron'"):
        nemo.Model(value=["value", "iron"]).fit(data)


def test_many_sites_are_not_told_to_become_numbers():
    data = pd.DataFrame({"id": range(240), "time": np.arange(240) % 3, "value": range(240)})
    with pytest.raises(nemo.DataError, match=r"60 categories.*cluster='site'") as caught:
        to_records(
            data.assign(site="s" + (data["id"] % 60).astype(str)),
            Schema("id", "time", "value", covariates=("site",)),
        )
    assert "number" not in str(caught.value)


@pytest.mark.slow
def test_limits_of_size_are_stated():
    subject = np.arange(800)
    data = pd.DataFrame({"id": subject, "time": subject % 2, "value": subject})
    data = data.assign(a=pd.Categorical(subject % 20), b=pd.Categorical(subject // 20 % 20))
    with pytest.raises(nemo.DataError, match=r"20 × 20 combinations.*limit is 200"):
        to_records(data, Schema("id", "time", "value", covariates=("a", "b", "a:b")))
    with pytest.raises(nemo.DataError, match=r"1,000 outcomes.*at most 50"):
        nemo.Model(value=[f"y{i}" for i in range(1000)]).fit(data)


def test_values_that_are_all_censored_are_refused():
    with pytest.raises(nemo.DataError, match="Every value of 'value' is censored"):
        to_records(table([0, 1]).assign(value=["<1", "<2", ">3", "<1"]), PLAIN)
