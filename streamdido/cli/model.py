"""What `replay`, `demo` and `evaluate` share: the model that they start from."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamdido.cli.console import say_note

if TYPE_CHECKING:
    from streamdido.pipeline.predictor import Predictor

UpgradeModel = Annotated[
    bool,
    Option("--upgrade-model", help="Move a saved model of the kind personal to bedside's own."),
]


def open_model(pipeline: str | None, model: Path | None, *, upgrades: bool = False) -> Predictor:
    from streamdido.pipeline import upgrade
    from streamdido.pipeline.model_file import open_predictor

    predictor = open_predictor(pipeline, model, default="paper", upgrades=upgrades)
    if model and upgrade.is_outdated(predictor.pipeline):
        say_note(f"note: {model}: {upgrade.NOTICE}")
    return predictor
