"""Tables, read in one sequence.

1. Find the header: `header` and `headings`.
2. Name its columns: `columns`.
3. Parse them: `text` (with `sections` and `ragged`) or `containers` gives the `rows`.
4. Convert the cells: `series`, `values`, `times` and `cases`, which `reader` calls in turn.
"""
