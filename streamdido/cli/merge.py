from pathlib import Path
from typing import Annotated

from typer import Argument

from streamdido.cli.options import option
from streamdido.errors import InputError


def merge(
    models: Annotated[list[Path], Argument(metavar="MODEL", hidden=True)],
    save_model: Annotated[Path, option("FILE", "Write the merged model here.")],
) -> None:
    """Merge saved models that learned from different patients into one.

    Each MODEL is a file that --save-model wrote. They must all have the same pipeline.
    """
    from streamdido.cli.console import say
    from streamdido.pipeline import model_file

    if len(models) < 2:
        raise InputError("name at least two model files to merge")
    model_file.save_model(model_file.merge_models(models), save_model)
    say(f"Merged {len(models)} models into {save_model}")
