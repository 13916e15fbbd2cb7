"""An ordinary file gives the windows of the clean one; an ambiguous one, a message."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
import vitaldb

from streamdido import InputError, InputWarning, ReadOptions, read_windows
from tests.support import RECORDER_TRACKS, simulated_frame

START = pd.Timestamp("2024-03-13 23:50:00")
CLEAN = simulated_frame(5, 0.5)[::5].reset_index(drop=True)
CLEAN["svr"] += 300 - CLEAN["svr"].min() + 680  # on both sides of 1,000
STAMPS = START + pd.to_timedelta(CLEAN["time"], "s")
UNIX = CLEAN["time"] + START.timestamp()
SIGNALS = CLEAN.drop(columns="time")
EXPECTED = read_windows(CLEAN)


def assert_clean(windows, start=0.0):
    assert (windows["start"] - start).tolist() == EXPECTED["start"].tolist()
    pd.testing.assert_frame_equal(windows.iloc[:, 3:], EXPECTED.iloc[:, 3:], rtol=1e-5)


def csv(frame=CLEAN, **style):
    return frame.to_csv(index=False, **style)


def written(method, frame=CLEAN, **style):
    buffer = io.BytesIO()
    getattr(frame, method)(buffer, **style)
    return buffer.getvalue()


def with_row_two(row):
    return csv().replace("\n", f"\n{row}\n", 1)


LONG = CLEAN.melt("time", var_name="Parameter", value_name="Value")
FORMS = {
    "bom": csv().encode("utf-8-sig"),
    "utf-16 with tabs": csv(sep="\t").encode("utf-16"),
    "utf-16 without bom": csv().encode("utf-16-le"),
    "code page": csv(CLEAN.assign(**{"Température °C": 37})).encode("cp1252"),
    "semicolons and decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "three decimals": csv(sep=";", decimal=",", float_format="%.3f"),
    "thousands commas": csv(CLEAN.assign(svr=CLEAN["svr"].map("{:,.0f}".format))),
    "thousands points": csv(CLEAN.assign(svr=CLEAN["svr"].map("{:,.0f}".format))).replace(
        '"1,', '"1.'
    ),
    "single quotes": csv(quotechar="'", quoting=1),
    "cr": csv(lineterminator="\r"),
    "crlf": csv(lineterminator="\r\n"),
    "titles": "Export, ward 3\nDate:,2024-03-13\n\n" + csv(),
    "units row": with_row_two("s,mmHg,mmHg,mmHg,1/min,mmHg,dyn·s/cm⁵,%,L/min"),
    "blank rows": with_row_two("\n   \n,,,,,,,,") + "\n\n" + "\0" * 99,
    "trailing separators": csv().replace("\n", ",\n").replace("co,", "co", 1),
    "shuffled and repeated": csv(pd.concat([CLEAN, CLEAN[::3]]).sample(frac=1, random_state=0)),
    "gzip": gzip.compress(csv().encode()),
    "parquet": written("to_parquet"),
    "xlsx": written("to_excel", index=False, startrow=2, startcol=1),
    "json lines": CLEAN.to_json(orient="records", lines=True),
    "long": csv(LONG),
    "long with units": csv(
        LONG.assign(Unit=LONG["Parameter"].map(lambda s: RECORDER_TRACKS[s][2]))
    ),
    "usual names": csv(
        CLEAN.set_axis(
            [
                *("Time (s)", "Systolic pressure (mmHg)", " ABPDias", "MAP", "Heart rate [bpm]"),
                *("cvp_mmHg", "SVR", "SVV %", "Cardiac output (l/min)"),
            ],
            axis=1,
        )
    ),
    "other units": csv(
        CLEAN.assign(
            sbp=CLEAN["sbp"] / 7.50062,
            cvp=CLEAN["cvp"] / 0.735559,
            svr=CLEAN["svr"] / 80,
            co=CLEAN["co"] * 1000,
        ).rename(
            columns={
                "sbp": "SBP (kPa)",
                "cvp": "CVP [cmH₂O]",
                "svr": "SVR (Wood units)",
                "co": "CO (mL/min)",
            }
        )
    ),
    "look-alikes": csv(
        CLEAN.assign(
            **dict.fromkeys(
                [
                    "NIBP_SBP",
                    "PAPSys",
                    "CI",
                    "SVRI",
                    "SV",
                    "CO2",
                    "PLETH_HR",
                    "SBP (cuff)",
                    "Demo/HR",
                ],
                55,
            )
        )
    ),
    "timedeltas": csv(CLEAN.assign(time=STAMPS - START)),
    "row numbers": csv(CLEAN.assign(id=CLEAN.index, record_id=CLEAN.index)),
    "cuff rows": csv(
        pd.concat([LONG.assign(device="IBP"), LONG[:99].assign(device="NIBP", Value=99)])
    ),
    "minutes": csv(CLEAN.assign(time=CLEAN["time"] / 60).rename(columns={"time": "Time [min]"})),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    assert_clean(read(FORMS[form]))


DATED = {
    "unix seconds": {"time": UNIX},
    "unix milliseconds": {"timestamp": UNIX * 1000},
    "iso": {"time": STAMPS.dt.strftime("%Y-%m-%dT%H:%M:%S")},
    "iso utc": {"time": STAMPS.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z")},
    "iso offset": {"time": (STAMPS + pd.Timedelta("9h")).dt.strftime("%Y-%m-%d %H:%M:%S+09:00")},
    "day first": {"Date/Time": STAMPS.dt.strftime("%d/%m/%Y %H:%M:%S")},
    "month first, am and pm": {"time": STAMPS.dt.strftime("%m/%d/%y %I:%M:%S %p")},
    "month name": {"time": STAMPS.dt.strftime("%d-%b-%Y %H:%M:%S")},
    "time, then date": {"time": STAMPS.dt.strftime("[%H:%M:%S %d/%m/%Y]")},
    "two columns": {"Date": STAMPS.dt.strftime("%d.%m.%Y"), "Time": STAMPS.dt.strftime("%X")},
    "spreadsheet": {"time": (UNIX / 86400 + 25569).round(9)},
    "iso basic": {"time": STAMPS.dt.strftime("%Y%m%dT%H%M%S")},
    "ctime": {"time": STAMPS.dt.strftime("%a %b %d %X %Y")},
    "sas": {"time": STAMPS.dt.strftime("%d%b%Y:%X")},
    "short year first": {"time": STAMPS.dt.strftime("%y/%m/%d %X")},
    "date and digits": {"Date": STAMPS.dt.strftime("%Y%m%d"), "Time": STAMPS.dt.strftime("%H%M%S")},
    "date and seconds": {"Date": STAMPS.dt.date, "Time": UNIX % 86400},
    "stamp and counter": {"Date": STAMPS, "Time": CLEAN.index},
    "compact": {"time": STAMPS.dt.strftime("%Y%m%d%H%M%S")},
}


@pytest.mark.parametrize("form", DATED)
def test_times(read, form):
    assert_clean(read(SIGNALS.assign(**DATED[form])), START.timestamp())


@pytest.mark.parametrize(
    "columns", [{"time": STAMPS}, {"date": STAMPS.dt.date, "time": STAMPS.dt.time}]
)
@pytest.mark.parametrize("method", ["to_excel", "to_parquet"])
def test_typed_times(read, method, columns):
    assert_clean(read(written(method, SIGNALS.assign(**columns), index=False)), START.timestamp())


def test_a_frames_index_can_hold_the_times(read):
    frame = SIGNALS.set_index(pd.DatetimeIndex(STAMPS, name=None).rename(None))
    assert_clean(read_windows(frame.tz_localize("UTC").tz_convert("Asia/Seoul")), START.timestamp())
    assert_clean(read(frame.to_csv()), START.timestamp())


def test_a_time_of_day_passes_midnight(read):
    assert_clean(read(SIGNALS.assign(time=STAMPS.dt.strftime("%X"))), 86400 - 600)


def test_a_long_tables_signals_each_pass_midnight_once(read):
    assert_clean(read(SIGNALS.assign(time=STAMPS.dt.strftime("%X")).melt("time")), 86400 - 600)


def test_a_column_that_says_utc_ignores_the_timezone(read):
    frame = SIGNALS.assign(**{"Time (UTC)": STAMPS})
    assert_clean(read(frame, timezone="Asia/Seoul"), START.timestamp())


def test_two_patients_with_one_stay_number_are_two_cases(read):
    two = pd.concat(
        [CLEAN.assign(patient="A"), CLEAN.assign(patient="B", time=CLEAN["time"] + 9e5)]
    )
    assert read(two.assign(stay=1))["case"].unique().tolist() == ["A-1", "B-1"]


def test_one_stay_refuses_files_that_overlap():
    with pytest.raises(InputError, match="overlap in time"):
        read_windows(CLEAN, CLEAN, options=ReadOptions(one_stay=True))


def test_the_vitaldb_packages_layouts(read, tmp_path):
    recording = vitaldb.VitalFile()
    recording.dtstart, recording.dtend = UNIX[0], UNIX[0] + 1800
    for signal, (device, name, unit) in RECORDER_TRACKS.items():
        held = [{"dt": t, "val": v} for t, v in zip(UNIX, CLEAN[signal], strict=True) if v == v]
        recording.add_track(f"{device}/{name}", held, unit=unit)
    path, names = str(tmp_path / "theirs"), recording.get_track_names()
    for write in (
        lambda: recording.to_csv(path, names, 1, return_timestamp=True),
        lambda: recording.to_parquet(path),
        lambda: recording.to_parquet(path, legacy=True),
    ):
        write()
        assert_clean(read_windows(path), UNIX[0])
    recording.to_csv(path, names, 2)
    assert_clean(read_windows(path, options=ReadOptions(interval=2)))


@pytest.mark.parametrize("marker", ["-", "NA", "NaN", "0", "-999", " n/a "])
def test_markers_for_no_value_equal_an_empty_cell(read, marker):
    holes = CLEAN.astype(object)
    holes.loc[5:70, ["sbp", "co"]] = None
    pd.testing.assert_frame_equal(read(csv(holes, na_rep=marker)), read(csv(holes)))


AMBIGUOUS_DAY = SIGNALS.assign(time=(STAMPS - pd.Timedelta("11D 5h")).dt.strftime("%d/%m/%Y %X"))


def test_an_ambiguous_date_asks_and_the_option_settles_it(read):
    with pytest.raises(InputError, match=r"'02/03/2024' could be .* --date-order dmy"):
        read(AMBIGUOUS_DAY)
    assert_clean(
        read(AMBIGUOUS_DAY, date_order="dmy"), pd.Timestamp("2024-03-02 18:50").timestamp()
    )
    assert_clean(
        read(AMBIGUOUS_DAY, date_order="mdy"), pd.Timestamp("2024-02-03 18:50").timestamp()
    )


@pytest.mark.parametrize("utc", ["2024-10-27 00:45Z", "2024-03-31 00:45Z", "2024-07-01 12:00Z"])
@pytest.mark.parametrize("is_long", [False, True])
def test_local_times_across_a_clock_change(read, utc, is_long):
    local = (pd.Timestamp(utc) + (STAMPS - START)).dt.tz_convert("Europe/Berlin")
    frame = SIGNALS.assign(time=local.dt.strftime("%Y-%m-%d %X"))
    frame = frame.melt("time") if is_long else frame
    assert_clean(read(frame, timezone="Europe/Berlin"), pd.Timestamp(utc).timestamp())


def test_a_repeated_hour_without_a_timezone_asks_for_one(read):
    times = pd.date_range("2024-10-26 23:30Z", periods=180, freq="min").tz_convert("Europe/Berlin")
    with pytest.raises(InputError, match="--timezone"):
        read(SIGNALS.assign(time=times.strftime("%Y-%m-%d %X")))


def test_cases_are_kept_apart_and_names_stay_out_of_the_output(read):
    two = pd.concat([CLEAN.assign(key="007"), CLEAN.assign(key="b", hr=CLEAN["hr"] + 9)])
    with pytest.raises(InputError, match="--map case=COLUMN"):
        read(two)
    windows = read(two.sort_values("time", kind="stable"), map={"case": "key"})
    assert windows["case"].unique().tolist() == ["007", "b"]
    assert_clean(windows[:6])
    named = read(two.rename(columns={"key": "Patient name"}))
    assert named["case"].unique().tolist() == ["table-1", "table-2"]


def test_a_waveform_is_never_taken(read):
    wave = pd.DataFrame({"time": np.arange(0, 1800, 0.05), "CVP (cmH2O)": 15.0})
    assert_clean(read(pd.concat([CLEAN, wave]).sort_values("time", kind="stable")))


@pytest.mark.parametrize("group", ["NIBP", "PAP (mmHg)", "Non-invasive BP", "Pulmonary artery"])
def test_other_pressures_under_a_group_heading_are_never_taken(read, group):
    text = f",{group},,\ntime,Systolic,Diastolic,HR\n" + "".join(
        f"{t},120,80,70\n" for t in range(300)
    )
    assert read(text).dropna(axis=1).columns[3:].tolist() == ["hr_mean", "hr_sd", "hr_n"]


def test_equal_candidates_are_named_and_map_settles_it(read):
    both = CLEAN.assign(MAP=CLEAN["mbp"] + 3)
    with pytest.raises(InputError, match=r"'mbp' and 'MAP' could both be mbp.*--map mbp="):
        read(both)
    assert_clean(read(both, map={"mbp": "mbp"}))
    assert_clean(read(CLEAN.assign(CCO=CLEAN["co"], co=9.9)))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "the file is empty"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), {}, "is not a recording"),
        ("Dear reader\nnothing here\n", {}, "is not a recording"),
        ("time,hr\n", {}, "no rows"),
        ("time,spo2\n1,97\n", {}, "no usable signal.*--map"),
        (csv(CLEAN.assign(time=CLEAN["time"] / 3600 + 2)), {}, "a waveform.*--unit time="),
        ("time,hr\n1,\n", {}, "no usable signal"),
        ("time,sbp\n1,16\n2,17\n", {}, "every sample was dropped.*--unit"),
        (csv().replace("time", "Time [m]"), {}, "unit 'm' of 'Time' is not known"),
        (csv(CLEAN.assign(time=[n // 60 * 100 + n % 60 for n in range(180)])), {}, "time=hhmm"),
        (csv(CLEAN.assign(time=["07:00", "14:00", "20:59"] * 60)), {}, "on which day"),
        (csv(SIGNALS), {}, "no time column.*--interval"),
        (csv().replace("sbp", "SBP (psi)"), {}, "'psi' cannot be converted to mmHg"),
        (csv().replace(",co", ",CO (L/min/m2)"), {}, "cannot be converted to L/min"),
        (csv().replace(".", ","), {}, "line 2 has 18 cells but the header has 9"),
        (with_row_two('5,"120,60,80,70,8,900,9,5'), {}, "quote left open"),
        (csv(CLEAN.assign(time="soon")), {}, "line 2: 'soon' is not a time"),
        (csv(CLEAN.assign(hr="fast")), {}, "line 2: 'fast' under 'hr' is not a number"),
        (csv(CLEAN.assign(time="2024-03-13")), {}, "dates but no time of day"),
        (csv(CLEAN.assign(case=["a", "b", None] * 60)), {}, "line 4 has no 'case'"),
        (csv(), {"map": {"hr": "hrr"}}, "no such track; the nearest names are 'hr'"),
        (csv(), {"map": {"pulse": "hr"}}, "the pipeline reads only"),
        (csv(), {"timezone": "Mars/Base"}, "--timezone"),
        ('{"time": 1, "hr": 70}\n{"time": \n', {}, "line 2 is not a JSON object"),
        (CLEAN.to_json(orient="records"), {}, "JSON Lines has one on each line"),
        (FORMS["gzip"][:-40], {}, "cut short"),
        (FORMS["parquet"][:-40], {}, "damaged or cut short"),
        (FORMS["xlsx"][:-40], {}, "not a readable workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv() + "Total,1,2,3,4,5,6,7,8\n", "line 182: 'Total' is not a time"),
        (csv() + "1799,12", "last line is cut short"),
        (with_row_two("5,,,,#REF!,,,,"), "line 2: '#REF!' under 'hr' is not a number"),
    ],
    ids=["total", "cut", "error cell"],
)
def test_what_is_left_out_is_said(read, content, message):
    with pytest.warns(InputWarning, match=message):
        assert_clean(read(content))


def test_rows_across_blocks_all_arrive(read):
    frame = simulated_frame(1, 48).assign(note="two\nlines, quoted")
    expected = read_windows(frame).iloc[:, 1:]
    pd.testing.assert_frame_equal(read(csv(frame, lineterminator="\r\n")).iloc[:, 1:], expected)
