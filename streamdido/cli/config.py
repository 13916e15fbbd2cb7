"""`--config FILE`: a command's options from TOML. The command line has the last word."""

from __future__ import annotations

import difflib
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from streamdido.errors import InputError
from streamdido.files import read_toml


def _load(context: Context, path: Path | None) -> Path | None:
    if path is None:
        return None
    known = {
        parameter.opts[0].removeprefix("--"): parameter
        for parameter in context.command.params
        if parameter.name not in ("config", "check")
    }
    defaults = {}
    for key, value in read_toml(path).items():
        parameter = known.get(key.replace("_", "-"))
        if parameter is None:
            close = difflib.get_close_matches(key, known, n=1)
            remedy = f"did you mean {close[0]}?" if close else "the keys are the options of --help"
            raise InputError(f"{path}: {key} is not an option; {remedy}")
        try:
            defaults[str(parameter.name)] = _as_given(parameter, value, path.parent)
        except InputError as error:
            raise InputError(f"{path}: {key} {error}") from None
    context.default_map = defaults
    return path


def _as_given(parameter: Any, value: object, folder: Path) -> object:
    """As the command line would have given it."""
    if parameter.is_flag:
        if not isinstance(value, bool):
            raise InputError("must be true or false, without quotes")
        return value
    if not parameter.multiple:
        return _as_text(parameter, value, folder)
    if isinstance(value, dict):
        value = [f"{name}={text}" for name, text in value.items()]
    values = value if isinstance(value, list) else [value]
    return [_as_text(parameter, one, folder) for one in values]


def _as_text(parameter: Any, value: object, folder: Path) -> str:
    if type(value) not in (str, int, float):
        raise InputError(f'must be one {parameter.metavar}, as in key = "value"')
    text = str(value)
    if parameter.metavar == "N" and not text.isdecimal():
        raise InputError(f"must be a whole number, got {text!r}")
    is_file_not_name = parameter.metavar == "NAME|FILE" and (folder / text).is_file()
    # A service's working folder is rarely the one that its configuration's author has in mind.
    return str(folder / text) if parameter.metavar in ("FILE", "DIR") or is_file_not_name else text


Config = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Take options from this TOML file, under their names without the dashes in front.",
        show_default=False,
        is_eager=True,
        callback=_load,
    ),
]
