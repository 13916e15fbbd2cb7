from typing import Annotated

from typer import Option

from streamdido.cli import options
from streamdido.cli.model import UpgradeModel, open_model
from streamdido.cli.options import Cohort, Reading, with_groups


@with_groups
def replay(
    sources: options.Sources = None,
    *,
    pipeline: options.PipelineName = None,
    out: options.Out = None,
    model: options.Model = None,
    upgrade_model: UpgradeModel = False,
    save_model: options.SaveModel = None,
    calibrate_every: options.CalibrateEvery = None,
    report: options.Report = None,
    every_row: Annotated[bool, Option("--all", help="Show every row, also on a terminal.")] = False,
    reading: Reading,
    cohort: Cohort,
) -> None:
    """Predict each window of recordings, and then learn it.

    --out also takes FILE.vital: tracks to open beside the recording.
    """
    from streamdido.cli.reading import Inputs
    from streamdido.cli.replaying import run_replay

    every = options.duration(calibrate_every, "--calibrate-every") or 0.0
    predictor = open_model(pipeline, model, upgrades=upgrade_model)
    inputs = Inputs(sources, predictor.pipeline, reading, cohort)
    inputs.protect(out, report, model=model)
    run_replay(inputs, predictor, every, out, save_model, report, every_row=every_row)
