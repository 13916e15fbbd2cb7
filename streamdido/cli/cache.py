from typing import Annotated

from typer import Option


def cache(
    clear: Annotated[bool, Option("--clear", help="Delete the downloaded cases.")] = False,
) -> None:
    """Show or clear the cache of VitalDB cases.

    It is in the user's cache folder, unless STREAMDIDO_CACHE_DIR names another.
    """
    from streamdido.cli.console import say
    from streamdido.ingest.vitaldb.cache import files, folder

    held = files()
    cases = sum(path.suffix == ".parquet" for path in held)
    megabytes = sum(path.stat().st_size for path in held) / 1e6
    if clear:
        for path in held:
            path.unlink()
    contents = f"{cases:,} case(s), {megabytes:,.1f} MB, in {folder()}"
    say(f"Deleted {contents}" if clear else contents)
