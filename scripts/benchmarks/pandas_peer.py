"""Windows as one would make them with pandas: python pandas_peer.py OUT.csv CACHED.parquet..."""

import sys

import pandas as pd

TRACKS = {
    "Solar8000/ART_SBP": "sbp",
    "Solar8000/ART_DBP": "dbp",
    "Solar8000/ART_MBP": "mbp",
    "Solar8000/HR": "hr",
    "Solar8000/CVP": "cvp",
    "EV1000/SVR": "svr",
    "EV1000/SVV": "svv",
    "EV1000/CO": "co",
}


def summarised(groups: object) -> pd.DataFrame:
    return pd.concat({"mean": groups.mean(), "sd": groups.std(ddof=0), "n": groups.count()}, axis=1)


def of_long(samples: pd.DataFrame) -> pd.DataFrame:
    groups = samples.groupby([samples["time"] // 300 * 300, "track"], observed=True)["value"]
    return summarised(groups).unstack()


def of_csv(path: object, **reading: object) -> pd.DataFrame:
    table = pd.read_csv(path, **reading)
    time = pd.to_numeric(table["time"], errors="coerce")
    return summarised(table[list(TRACKS)].groupby(time // 300 * 300))


def of_cached(path: object) -> pd.DataFrame:
    return of_long(pd.read_parquet(path, filters=[("track", "in", list(TRACKS))]))


if __name__ == "__main__":
    pd.concat({path: of_cached(path) for path in sys.argv[2:]}).to_csv(sys.argv[1])
