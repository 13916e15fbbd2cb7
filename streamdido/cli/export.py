from pathlib import Path
from typing import Annotated

from streamdido.cli import options
from streamdido.cli.console import say_warning
from streamdido.cli.options import option
from streamdido.errors import InputError


def export(
    state: options.State,
    out: Annotated[
        str | None,
        option("FILE", "Write .parquet, .csv, .jsonl, or FHIR as .ndjson; - is JSON Lines."),
    ] = None,
    bed: Annotated[str | None, option("NAME", "Only this bed's predictions.")] = None,
    patients: Annotated[
        Path | None, option("FILE", "Only the predictions of the patient ids here, one a line.")
    ] = None,
    save_model: Annotated[Path | None, option("FILE", "Write the model learned so far.")] = None,
    backup: Annotated[Path | None, option("FILE", "Write a consistent copy of the store.")] = None,
) -> None:
    """Take predictions, the model or a backup from the service's store, also while it runs."""
    from streamdido.live.store.export import Wanted, export

    if not (out or save_model or backup):
        raise InputError("nothing to export; give --out, --save-model or --backup")
    if patients and (backup or not out):
        raise InputError("--patients chooses the rows of --out; a backup holds every patient")
    wanted = Wanted(out=out, bed=bed, patients=patients, model=save_model, backup=backup)
    for warning in export(state, wanted):
        say_warning(warning)
