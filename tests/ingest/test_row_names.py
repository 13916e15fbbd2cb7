"""Long tables that name a signal in several columns, or in the parts of a code."""

import ast
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamdido import InputError, InputWarning, WindowDataset, read_windows
from tests.ingest.test_exports import EXPORTS
from tests.support import simulated_frame

pytestmark = pytest.mark.filterwarnings("ignore::streamdido.InputWarning")

# The time, the value, and the columns that say what it is.
LAYOUTS = {
    "plain": ["time", "value", "parameter", "label"],
    "clif": ["recorded_dttm", "vital_value", "vital_name", "vital_category", "meas_site_name"],
    "omop": [
        "measurement_datetime",
        "value_as_number",
        "measurement_source_value",
        "measurement_concept_id",
    ],
    "meds": ["time", "numeric_value", "code"],
    "mimic": ["charttime", "valuenum", "label", "itemid"],
}


def table(layout, *names):
    """Hourly rows of 35 under the names, beside a signal that keeps the file usable."""
    columns, rows = LAYOUTS[layout], []
    for time in pd.date_range("2024-03-14", periods=3, freq="h"):
        rows += [(time, 35, *names), (time, 900, "SVR")]
    return pd.DataFrame([dict(zip(columns, row, strict=False)) for row in rows], columns=columns)


def signals(windows):
    return windows.filter(like="_mean").iloc[0].dropna().drop("svr_mean").to_dict()


@pytest.mark.parametrize(
    ("names", "signal"),
    [
        (("plain", "SBP", "Systolic"), "sbp"),
        (("plain", "17", "ART sys"), "sbp"),
        (("plain", "17", "Heart rate"), "hr"),
        (("plain", "SBP", "NIBP systolic"), None),
        (("plain", "SBP", "NBPs"), None),
        (("plain", "17", "SBP"), None),
        (("plain", "Invasive PAPs", "SBP"), None),
        (("plain", "HR high limit", "HR"), None),
        (("clif", "PULSE", "heart_rate"), "hr"),
        (("clif", "R ARTERIAL LINE BLOOD PRESSURE", "dbp"), "dbp"),
        (("clif", "MEAN ARTERIAL PRESSURE (MAP)", "map", "arterial"), "mbp"),
        (("clif", None, "sbp", "arterial"), "sbp"),
        (("clif", "MEAN ARTERIAL PRESSURE (MAP)", "map", "unspecified"), None),
        (("clif", "BLOOD PRESSURE (SYSTOLIC)", "sbp", "unspecified"), None),
        (("clif", "Systolic arterial pressure", "sbp", "cuff"), None),
        (("clif", "Pulmonary arterial pressure", "sbp", "invasive"), None),
        (("clif", None, "sbp"), None),
        (("omop", "220050", 3004249), "sbp"),
        (("omop", "R MAP A-LINE", 3027598), "mbp"),
        (("omop", None, 21490851), "dbp"),
        (("omop", "Puls", 3027018), "hr"),
        (("omop", "220179", 3004249), None),
        (("omop", "Systolic blood pressure", 3004249), None),
        (("omop", "MAP Pulmonary artery", 21490852), None),
        (("omop", None, 3004249), None),
        (("meds", "LAB//220052//mmHg"), "mbp"),
        (("meds", "VITALS//PERIODIC//BP//SYSTEMIC_SYSTOLIC"), "sbp"),
        (("meds", "VITALS//PERIODIC//HEARTRATE"), "hr"),
        (("meds", "LOINC/76215-3"), "sbp"),
        (("meds", "LOINC/8480-6"), None),
        (("meds", "VITALS//BP//NONINVASIVE//SYSTOLIC"), None),
        (("meds", "VITALS//BP//PULM_ART//SYSTOLIC"), None),
        (("meds", "VITAL//SBP//mmHg"), None),
        (("meds", "LAB//CO//%"), None),
        (("mimic", "Arterial BP #2 [Systolic]", 6701), "sbp"),
    ],
    ids=str,
)
def test_what_the_names_of_a_row_give_together(read, names, signal):
    assert signals(read(table(*names))) == ({f"{signal}_mean": 35} if signal else {})


def test_a_part_of_a_code_may_be_the_unit(read):
    windows = read(table("meds", "CHART//CVP//cmH2O"))
    assert signals(windows) == pytest.approx({"cvp_mean": 35 * 0.735559})


@pytest.mark.parametrize(
    "names",
    [
        ("plain", "SBP", "NIBP"),
        ("clif", "BLOOD PRESSURE (SYSTOLIC)", "sbp"),
        ("clif", None, "sbp"),
        ("omop", None, 3004249),
        ("meds", "VITAL//SBP//mmHg"),
    ],
    ids=str,
)
def test_a_pressure_that_may_be_a_cuffs_is_named_and_can_be_mapped(read, names):
    with pytest.warns(InputWarning, match="may be a cuff's") as caught:
        read(table(*names))
    name = ast.literal_eval(re.search("--map sbp=(.*)", str(caught[0].message))[1])
    assert signals(read(table(*names), map={"sbp": name})) == {"sbp_mean": 35}


@pytest.mark.parametrize("more", [{}, {"sbp": "sbp", "dbp": "dbp", "mbp": "map"}])
def test_naming_the_category_does_not_let_the_cuff_in(read, more):
    vitals = pd.read_parquet(EXPORTS / "clif_vitals.parquet")
    windows = read(vitals, map={"name": "vital_category", **more})
    line = vitals[vitals["vital_name"] == "Arterial Blood Pressure systolic"]
    assert windows["sbp_mean"].tolist() == line["vital_value"].tolist()


def test_mapping_a_concept_does_not_let_the_cuffs_item_in(read):
    cuff, line = table("omop", "220179", 3004249), table("omop", "line", 3004249)
    rows = pd.concat([cuff.replace({"value_as_number": {35: 99}}), line])
    assert read(rows, map={"sbp": "3004249"})["sbp_mean"].tolist() == [35] * 3


def test_a_warehouse_id_that_changes_is_no_new_patient(read):
    numerics = pd.read_csv(EXPORTS / "philips_dwc_numerics.csv").drop(columns="BedLabel")
    changed = numerics.assign(Id=numerics["Id"] + numerics.index // 50 * 10)
    pd.testing.assert_frame_equal(read(changed), read(numerics))


@pytest.mark.parametrize(
    "row",
    ["P01,2024-03-14 10:00:{:02},HR,75", "P01,{},HR,75", "[10:00:{:02}],75,120", "P01,{},75,,120"],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_file_with_no_header_is_told_so(read, row, delimiter):
    text = "\n".join(row.format(second) for second in range(20)).replace(",", delimiter)
    with pytest.raises(InputError, match="seems to have no header"):
        read(text)


def as_categories(frame):
    return pl.from_pandas(frame).with_columns(pl.col(pl.String).cast(pl.Categorical))


@pytest.mark.parametrize("convert", [pl.from_pandas, as_categories, pa.Table.from_pandas])
def test_polars_and_pyarrow_tables_give_what_pandas_does(convert):
    wide = simulated_frame(1, 1)
    for frame in (wide, pd.read_parquet(EXPORTS / "clif_vitals.parquet")):
        pd.testing.assert_frame_equal(read_windows(convert(frame)), read_windows(frame))
    assert list(WindowDataset(convert(wide))) == list(WindowDataset(wide))


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame({"time": [0], "hr": [70], "serial": pl.Series([1], dtype=pl.Int128)}),
        pa.table({"time": [0], "name": pa.array(["HR"], pa.string_view()), "value": [70]}),
    ],
)
def test_types_that_arrow_handles_only_in_part(frame):
    assert read_windows(frame)["hr_mean"].tolist() == [70]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (pl.LazyFrame({"time": [0], "hr": [70]}), r"cannot read a LazyFrame.*in memory"),
        (np.zeros((3, 2)), "cannot read a ndarray"),
        (pl.DataFrame(), "no usable signal"),
        (pa.table([[0], [70], [71]], names=["time", "hr", "hr"]), "same name"),
    ],
)
def test_what_is_no_usable_table_is_refused(source, cause):
    with pytest.raises(InputError, match=cause):
        read_windows(source)
