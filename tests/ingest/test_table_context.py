"""What the columns and rows around the values say of them."""

import numpy as np
import pandas as pd
import pytest

from streamdido import InputError, InputWarning
from streamdido.ingest.sources import expand
from tests.ingest.test_tables import CLEAN, EXPECTED, LONG, STAMPS, START, assert_clean, csv

CMH2O = CLEAN.assign(cvp=CLEAN["cvp"] / 0.735559)
CUFF = LONG[LONG["Parameter"] == "sbp"].assign(Value=90, Source="NIBP")
CLOCK = STAMPS.dt.strftime("%H:%M:%S")
EVENING = 23 * 3600 + 50 * 60


def renamed(**names):
    return csv(CLEAN.rename(columns=names))


@pytest.mark.parametrize(
    "content",
    [
        csv(CLEAN.assign(**{"time.1": CLEAN["time"]})),
        csv(CMH2O.assign(cvp_unit="cmH2O")),
        ",mmHg,mmHg,mmHg,bpm,cmH2O\n" + csv(CMH2O),
        csv(CMH2O).replace("\n", "\n10,mmHg,mmHg,mmHg,bpm,cmH2O,,,\n", 1),
        csv(
            CMH2O.melt("time").assign(
                value_unit=lambda f: np.where(f.variable == "cvp", "cmH2O", "")
            )
        ),
        csv(pd.concat([LONG.assign(Source="monitor"), CUFF])),
        csv(LONG.assign(id=LONG["Parameter"].factorize()[0])),
        csv(LONG.assign(id=LONG["time"])),
        csv(
            LONG.assign(Parameter=[p.upper() if n % 2 else p for n, p in enumerate(LONG.Parameter)])
        ),
        "Pulmonary unit export\n" + csv(),
        "Patient ID,PA0012\n" + csv(),
        ",ART\n" + renamed(sbp="SysBP", dbp="DiaBP", mbp="MeanBP"),
        csv(LONG.assign(name=LONG["Parameter"].str.title())),
        csv(LONG.assign(id=LONG["Parameter"] == "co")),
        csv(
            LONG.replace({"sbp": "ART_SBP", "dbp": "ART_DBP", "mbp": "ART_MBP"}).assign(
                source="manual"
            )
        ),
        csv(CLEAN.assign(time_hr=CLEAN["time"] / 3600, hr_unit=["bpm", "/min"] * 90)),
        csv(CLEAN.rename(columns={"time": "t"}).assign(T1=37, **{"Case number": range(180)})),
        csv(CLEAN.assign(ampm="AM")),
        "Patient,Wood\n" + csv(),
        "Ward:,Pulmonary\n" + csv(),
        ",,ART\n" + renamed(sbp="Sys", dbp="Dia", mbp="Mean"),
        renamed(mbp="Mean Arterial Pressure (MAP)", co="CO (thermodilution) [L/min]"),
        renamed(mbp="Arterial Blood Pressure mean", sbp="ART BP Sys", co="Cardiac output (CO)"),
    ],
    ids=lambda content: content[:70],
)
def test_the_same_windows(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize("heading", [",NIBP1", ",Manual BP", ",,NIBP"])
def test_pressures_under_a_cuffs_heading_are_not_taken(read, heading):
    assert read(f"{heading}\n{csv()}")[["sbp_mean", "dbp_mean", "mbp_mean"]].isna().all(axis=None)


def test_a_percentage_stored_as_a_fraction(read):
    with pytest.warns(InputWarning, match="read as a fraction"):
        assert_clean(read(CLEAN.assign(svv=CLEAN["svv"] / 100)))


@pytest.mark.parametrize("column", ["id", "Name", "Case No", "Subject number", "person_id"])
def test_a_long_tables_patients_are_kept_apart(read, column):
    later = LONG.assign(time=LONG["time"] + 1800)
    both = pd.concat([LONG.assign(**{column: "a"}), later.assign(**{column: "b"})])
    assert read(both)["case"].value_counts().tolist() == [6, 6]


def test_cases_of_one_row_are_still_cases(read):
    with pytest.warns(InputWarning, match="too short"):
        assert read(CLEAN[:20].assign(case=range(20)))["case"].nunique() == 20


@pytest.mark.parametrize(
    "columns",
    [
        {"time": "1899-12-30 " + CLOCK},
        {"time": STAMPS.dt.strftime("%I:%M:%S"), "AM/PM": STAMPS.dt.strftime("%p")},
        {"time": (CLEAN["time"] + EVENING) % 86400 / 86400},
    ],
    ids=["1899", "am and pm apart", "share of a day"],
)
def test_a_time_of_day(read, columns):
    assert_clean(read(CLEAN.assign(**columns)), EVENING)


def test_a_date_that_stands_still_past_midnight(read):
    with pytest.warns(InputWarning, match="date stays the same"):
        assert_clean(read(CLEAN.assign(date="2024-03-13", time=CLOCK)), START.timestamp())


def test_a_mapped_time_column_keeps_the_unit_in_its_name(read):
    frame = CLEAN.assign(time=CLEAN["time"] / 60).rename(columns={"time": "since_start_min"})
    assert_clean(read(frame, map={"time": "since_start_min"}))


@pytest.mark.parametrize(
    ("start", "hours", "style", "options"),
    [
        ("2024-03-13 08:00", 30, "%H:%M", {}),
        ("2024-10-26 23:00", 4, "%Y-%m-%d %H:%M", {"timezone": "Europe/Rome"}),
    ],
    ids=["second day", "repeated hour"],
)
def test_a_rare_value_in_a_long_table_keeps_its_place(read, start, hours, style, options):
    stamps = pd.date_range(start, periods=hours * 60, freq="min", tz="UTC").tz_convert(
        "Europe/Rome"
    )
    rows = [(stamp.strftime(style), "hr", 70) for stamp in stamps]
    at = len(rows) - 110
    rows.insert(at, (rows[at][0], "co", 5))
    windows = read(pd.DataFrame(rows, columns=["time", "name", "value"]), **options)
    assert windows["co_mean"].first_valid_index() == at // 5


NOON = pd.Timestamp("2024-03-13 12:50") + pd.to_timedelta(CLEAN["time"], "s")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv(CLEAN.assign(co_time=CLEAN["time"] + 600)), "two time columns"),
        (csv(CLEAN.assign(x=CLEAN["time"] * 2)).replace(",x", ",time"), "two time columns"),
        (
            csv(CLEAN[:90]) + csv(CLEAN[90:].rename(columns={"time": "Zeit"})),
            "second header has other columns for the time",
        ),
        (csv(CLEAN.assign(co_unit="L/min/m2")), "cannot be converted to L/min"),
        (csv(CLEAN.assign(cvp_unit=["mmHg", "cmH2O"] * 90)), "in both 'mmHg' and 'cmH2O'"),
        (csv(CLEAN.assign(time=NOON.dt.strftime("%I:%M:%S"))), "without AM or PM"),
        (csv(CLEAN.assign(time=[f"{8 + n // 60}.{n % 60:02}" for n in range(180)])), "time=hhmm"),
    ],
    ids=lambda value: value[:40],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_same_header_again_is_passed_over(read):
    with pytest.warns(InputWarning):
        assert len(read(csv(CLEAN[:90]) + csv(CLEAN[90:]))) == len(EXPECTED)


def test_a_list_with_several_columns_gives_its_case_numbers_alone(tmp_path):
    (tmp_path / "list.csv").write_text("age,caseid\n65,12\n70,14\n")
    assert [source.number for source in expand([f"@{tmp_path}/list.csv"])] == [12, 14]
    (tmp_path / "list.csv").write_text("age,number\n65,12\n")
    assert "none is named caseid" in expand([f"@{tmp_path}/list.csv"])[0].problem


def test_files_with_and_without_dates_are_not_one_stay(cli, tmp_path):
    CLEAN.drop(columns="co").to_csv(tmp_path / "monitor.csv", index=False)
    CLEAN[["co"]].assign(time=STAMPS).to_csv(tmp_path / "co.csv", index=False)
    assert "some files have dates" in cli("windows", tmp_path, "--one-stay").err


def test_rows_appended_to_a_whole_day_stay_on_that_day(read):
    day = pd.DataFrame({"time": pd.date_range("2024-03-13", periods=1440, freq="min"), "hr": 70})
    windows = read(pd.concat([day, pd.DataFrame({"time": day["time"][[60, 600]], "co": 5})]))
    assert windows["co_mean"].dropna().index.tolist() == [12, 120]
