from streamdido.cli import options
from streamdido.cli.options import Cohort, Reading, with_groups


@with_groups
def windows(
    sources: options.Sources = None,
    *,
    pipeline: options.PipelineName = None,
    out: options.Out = None,
    reading: Reading,
    cohort: Cohort,
) -> None:
    """Give the windows alone: each signal's mean, SD and count.

    The columns are case, start and end, and then SIGNAL_mean, SIGNAL_sd and SIGNAL_n.
    """
    from streamdido.cli.console import say, say_table, with_spread
    from streamdido.cli.reading import Inputs
    from streamdido.pipeline.row_files import check_output, write_rows
    from streamdido.pipeline.rows import window_columns, window_rows
    from streamdido.pipeline.settings import load_pipeline
    from streamdido.times import clock_time

    inputs = Inputs(sources, load_pipeline(pipeline or "paper"), reading, cohort)
    rules = inputs.reader.rules
    columns = window_columns(rules)
    if out:
        check_output(out, columns)
        inputs.protect(out)
    inputs.announce()
    if out:
        stays = (stay for case in inputs.cases() for stay in case.stays())
        write_rows(out, columns, (window_rows(*stay, rules) for stay in stays))
    else:
        names = [*rules.signals, *rules.derived]
        for case in inputs.cases():
            rows = [["start", *names]]
            for start, _, measures in case.windows:
                cells = (
                    with_spread(m.mean, m.sd, 2 if name == "co" else 1) if m else "-"
                    for name in names
                    for m in [measures.get(name)]
                )
                rows.append([clock_time(start), *cells])
            say(f"Case {case.name}: mean ± SD")
            say_table(rows, ">" * len(rows[0]))
    inputs.finish()
