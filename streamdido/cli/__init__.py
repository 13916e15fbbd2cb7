"""The command line. Command modules import the rest late, so that `--help` answers at once."""

import os
import sys
from inspect import signature
from typing import Annotated

import typer

from streamdido import progress
from streamdido.cli import (
    cache,
    demo,
    evaluate,
    export,
    feed,
    inspect,
    merge,
    replay,
    serve,
    windows,
)
from streamdido.cli.console import say_error, survive_any_code_page
from streamdido.cli.options import SOURCES_HELP
from streamdido.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo.demo,
    replay.replay,
    windows.windows,
    inspect.inspect,
    evaluate.evaluate,
    serve.serve,
    feed.feed,
    export.export,
    merge.merge,
    cache.cache,
):
    app.command(
        short_help=(command.__doc__ or "").partition("\n")[0],  # typer's own cuts a long one off
        epilog=SOURCES_HELP if "sources" in signature(command).parameters else None,
    )(command)


def _show_version(asked: bool) -> None:
    if asked:
        from streamdido import __version__

        print(f"streamdido {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Predict cardiac-output distributions from vital signs.

    Research software, not a medical device.
    """


def main() -> None:
    # The matrices are tiny, so BLAS threads only cost start-up time and compete with --jobs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    survive_any_code_page()
    progress.into_logs = True
    try:
        app(prog_name="streamdido")
    except InputError as error:
        say_error(str(error))
        sys.exit(1)
    except OSError as error:
        say_error(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
