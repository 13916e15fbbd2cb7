"""Fitting one track's samples, window by window."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streamdido.signals.catalogue import RESPONSE
from streamdido.wasserstein.distributions import Array, Quantiles
from streamdido.windows.model import Channel, Measure, Rules
from streamdido.windows.timeline import runs, window_numbers

# So many CO samples show a spread even if they do not cover the window.
_ENOUGH_FOR_SPREAD = 10
# Thermodilution is injected three or four times; that scatter is its error, not the CO's spread.
BOLUSES_IN_A_SERIES = 4


def fit(channel: Channel, numbers: Array, rules: Rules) -> Iterator[tuple[int, Measure]]:
    """A measure for each window with a sample, by its place among the windows' `numbers`.

    Where the samples are too few to show a spread, `sd` is None.
    """
    times, values = channel.times, channel.values
    if not times.size:
        return
    own = window_numbers(times, rules.seconds)
    starts, stops = runs(own)
    counts = stops - starts
    inner = (own[starts, None] + np.arange(1, rules.parts) / rules.parts) * rules.seconds
    edges = np.column_stack([starts, np.searchsorted(times, inner), stops])
    covered = np.count_nonzero(edges[:, 1:] > edges[:, :-1], axis=1) >= rules.min_parts
    # Centred on the first sample, a constant signal has exactly its value and no spread.
    centred = values - values[starts].repeat(counts)
    offsets = np.add.reduceat(centred, starts) / counts
    centred -= offsets.repeat(counts)
    sds = np.sqrt(np.add.reduceat(centred * centred, starts) / counts)

    has_spread = covered
    if channel.match.signal == RESPONSE:
        fewest = 2 if channel.match.cadence == "continuous" else BOLUSES_IN_A_SERIES + 1
        has_spread = (covered & (counts >= fewest)) | ((counts >= _ENOUGH_FOR_SPREAD) & (sds > 0))
        has_spread &= channel.match.cadence not in ("held", "bolus")
    places, means = np.searchsorted(numbers, own[starts]), values[starts] + offsets
    columns = (column.tolist() for column in (places, means, sds, has_spread, starts, counts))
    for at, mean, sd, spread_known, start, n in zip(*columns, strict=True):
        quantiles = None
        if spread_known and rules.grid:
            quantiles = Quantiles.from_samples(values[start : start + n], rules.grid)
        yield at, Measure(mean, sd if spread_known else None, n, channel.track, quantiles)
