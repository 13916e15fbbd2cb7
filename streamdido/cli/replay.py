from streamdido.cli.options import Cohort, Reading, Results, Sources, Start, with_groups


@with_groups
def replay(
    sources: Sources = None, *, start: Start, results: Results, reading: Reading, cohort: Cohort
) -> None:
    """Predict each window of recordings, and then learn it.

    --out also takes FILE.vital: tracks to open beside the recording.
    """
    from streamdido.cli.replaying import run_replay

    run_replay(sources, start, results, reading, cohort)
