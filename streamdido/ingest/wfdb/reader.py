"""A WFDB numerics record on this machine, as a table."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamdido.errors import InputError, NoSignalError
from streamdido.ingest import limits
from streamdido.ingest.profiles.guide import Guide
from streamdido.ingest.recording import WAVEFORM, WAVEFORM_HERTZ
from streamdido.ingest.table.columns import header_of
from streamdido.ingest.table.rows import Batch, Choose, Table

_NO_UNIT = ("mV", "NU", None)  # the package gives mV where the header states none


def read_record(path: Path, guide: Guide) -> Table:
    """`path` is the record's .hea file."""
    record = _record(path)
    names = [name or "" for name in record.sig_name]
    units = ["" if unit in _NO_UNIT else unit for unit in record.units]
    header = header_of(["time", *names], ["s", *units])
    columns = [_times(record), *record.p_signal.T]

    def parse(choose: Choose) -> Iterator[Batch]:
        cells = {c: pa.array(columns[c.position], from_pandas=True) for c in choose(header)}
        yield np.arange(record.sig_len), cells

    return Table(guide.for_table(names), parse, "sample")


def _record(path: Path) -> Any:
    import wfdb

    # The package opens names through fsspec, to which an absolute path is local unless it has "::".
    name = str(path.absolute().with_suffix(""))
    if "::" in name:
        raise InputError("a WFDB record cannot be read from a path with '::'; rename or move it")
    try:
        header = wfdb.rdheader(name)
        if header.fs > WAVEFORM_HERTZ:
            raise NoSignalError(
                f"no usable signal: this WFDB record is {WAVEFORM}; give its numerics record, "
                "whose name usually ends in n.hea"
            )
        if not header.n_sig:
            raise NoSignalError("no usable signal: this WFDB record has no signals")
        if (header.sig_len or 0) > limits.SAMPLES:
            raise InputError(f"holds over {limits.SAMPLES:,} samples, the limit; split it")
        return wfdb.rdrecord(name)
    except InputError:
        raise
    except FileNotFoundError as error:
        missing = Path(error.filename or "its signal file").name
        raise InputError(f"the WFDB record needs {missing}; put it in the same folder") from None
    except Exception as error:  # the package raises every kind, also Exception itself
        raise InputError(
            f"is not a readable WFDB record ({error}); copy its .hea and .dat files again"
        ) from None


def _times(record: Any) -> Any:
    # A header rounds its rate: 0.0166667 a second is one a minute.
    seconds = np.arange(record.sig_len) * float(f"{1 / record.fs:.5g}")
    if record.base_time is None:
        return seconds
    day = record.base_date or datetime.fromtimestamp(0, UTC).date()
    seconds += datetime.combine(day, record.base_time, UTC).timestamp()
    return (seconds * 1000).round().astype("datetime64[ms]") if record.base_date else seconds
