from typing import Annotated

from typer import Option

from streamdido.cli import options
from streamdido.cli.options import Cohort, Reading, option, with_groups
from streamdido.errors import InputError


@with_groups
def feed(
    sources: options.Sources = None,
    *,
    to: Annotated[str, option("URL", "The service: http://HOST:PORT or mllp://HOST:PORT.")],
    speed: Annotated[float, option("X", "Times real time (1); 0 is as fast as it can.")] = 1.0,
    now: Annotated[bool, Option("--now", help="Move the recordings' times to start now.")] = False,
    simulate: Annotated[int, option("BEDS", "Also play this many simulated beds.")] = 0,
    hours: Annotated[float | None, option("H", "Stop the simulated beds after so long.")] = None,
    pipeline: options.PipelineName = None,
    token_file: options.TokenFile = None,
    reading: Reading,
) -> None:
    """Play recordings or simulated beds into a running service, one bed a case."""
    import time

    from streamdido.cli.console import say_note
    from streamdido.cli.reading import Inputs
    from streamdido.live.player import feeder, playlist
    from streamdido.pipeline.settings import load_pipeline

    if not (speed >= 0 and simulate >= 0 and (hours is None or hours > 0)):
        raise InputError("--speed and --simulate cannot be negative, and --hours must be above 0")
    start = time.time() // 1
    beds = [playlist.simulated_bed(number + 1, start, hours) for number in range(simulate)]
    inputs = None
    if sources or not simulate:
        inputs = Inputs(sources, load_pipeline(pipeline or "paper"), reading, Cohort())
        rules = inputs.reader.rules
        beds += [playlist.recorded(r, rules, start if now else None) for r in inputs.recordings()]
    sent = feeder.play(beds, to, options.read_token(token_file), speed)
    say_note(f"Sent {sent:,} readings of {len(beds)} bed(s), all acknowledged.")
    if inputs:
        inputs.finish()
