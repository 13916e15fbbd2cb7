import sys
from typing import Annotated

from typer import Option

from streamdido.cli import options
from streamdido.cli.model import UpgradeModel, open_model
from streamdido.cli.serve_options import DEFAULT_HTTP
from streamdido.errors import InputError

_SURGERIES = 3


def demo(
    pipeline: options.PipelineName = None,
    out: options.Out = None,
    model: options.Model = None,
    upgrade_model: UpgradeModel = False,
    save_model: options.SaveModel = None,
    calibrate_every: options.CalibrateEvery = None,
    report: options.Report = None,
    every_row: Annotated[bool, Option("--all", help="Show every row, also on a terminal.")] = False,
    live: Annotated[
        bool, Option("--live", help="Run the live service with a simulated ward.")
    ] = False,
    http: Annotated[str, options.option("HOST:PORT", "Where --live listens.")] = DEFAULT_HTTP,
    seed: Annotated[int, options.option("N", "Other numbers give other patients.")] = 1,
) -> None:
    """Replay simulated surgeries. Needs no network and no files."""
    if live:
        from streamdido.cli.live_demo import run_live_demo

        if out or save_model or calibrate_every or report or seed != 1:
            raise InputError("--live goes with --http, --pipeline and --model only")
        run_live_demo(http, options.read_token(None), pipeline, model)
        return

    from streamdido.cli.console import say_note
    from streamdido.cli.overview import show_overview
    from streamdido.cli.reading import Inputs
    from streamdido.cli.replaying import run_replay
    from streamdido.ingest.sources import simulated_source

    every = options.duration(calibrate_every, "--calibrate-every") or 0.0
    sources = [simulated_source(abs(seed) + n) for n in range(_SURGERIES)]
    asks_for_a_replay = any((pipeline, out, model, save_model, calibrate_every, report, every_row))
    if sys.stdout.isatty() and not asks_for_a_replay:
        show_overview(sources)
        return
    predictor = open_model(pipeline, model, upgrades=upgrade_model)
    say_note("These surgeries are simulated: their errors say nothing about real patients.")
    inputs = Inputs(sources, predictor.pipeline, options.Reading(), options.Cohort())
    inputs.protect(out, report, model=model)
    run_replay(inputs, predictor, every, out, save_model, report, every_row=every_row)
