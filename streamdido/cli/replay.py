from streamdido.cli.options import Cohort, Reading, Results, Sources, Start, with_groups


@with_groups
def replay(
    sources: Sources = None, *, start: Start, results: Results, reading: Reading, cohort: Cohort
) -> None:
    """Predict each window of recordings, and then learn it.

    --out also takes FILE.vital, to open beside one case's recording. It has the tracks
    streamdido/PRED_CO, PRED_SD, PRED_LOWER and PRED_UPPER, stamped at each window's end.
    """
    from streamdido.cli.replaying import run_replay

    run_replay(sources, start, results, reading, cohort)
