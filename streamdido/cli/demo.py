from typing import Annotated

from streamdido.cli import options

_SURGERIES = 3


def demo(
    pipeline: options.PipelineName = None,
    out: options.Out = None,
    model: options.Model = None,
    save_model: options.SaveModel = None,
    calibrate_every: options.CalibrateEvery = None,
    report: options.Report = None,
    seed: Annotated[int, options.option("N", "Other numbers give other patients.")] = 1,
) -> None:
    """Replay simulated surgeries. Needs no network and no files."""
    from streamdido.cli.console import say_note
    from streamdido.cli.reading import Inputs
    from streamdido.cli.replaying import run_replay
    from streamdido.ingest.sources import simulated_source
    from streamdido.pipeline.model_file import open_predictor

    every = options.duration(calibrate_every, "--calibrate-every") or 0.0
    predictor = open_predictor(pipeline, model, default="paper")
    sources = [simulated_source(abs(seed) + n) for n in range(_SURGERIES)]
    say_note("These surgeries are simulated: their errors say nothing about real patients.")
    inputs = Inputs(sources, predictor.pipeline, options.Reading(), options.Cohort())
    run_replay(inputs, predictor, every, out, save_model, report)
