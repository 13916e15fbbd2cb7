"""The table that an estimator's `debug_one` returns."""

from collections.abc import Hashable, Mapping

from streamdido.regression.explanation import Explanation
from streamdido.regression.inputs import Features
from streamdido.wasserstein.distributions import as_distribution


def debug_table(
    x: Features,
    explanation: Explanation | None,
    decimals: int = 5,
    weights: Mapping[Hashable, float] | None = None,
) -> str:
    """How the barycenter and each predictor add up to the prediction, the largest move first.

    `weights` are the slopes behind this very explanation. Without them, that column is left out.
    """
    from river.utils.pretty import print_table  # river.utils is slow to import

    if explanation is None:
        return "No prediction: nothing has been learned yet."

    def number(value: float) -> str:
        return f"{value:,.{decimals}f}" if value == value else "unknown"

    def row(name: str, mean: float, sd: float, value: str = "", weight: str = "") -> list[str]:
        return [name, value, *([weight] if weights else []), number(mean), number(sd)]

    start, end = explanation.barycenter, explanation.prediction
    rows = [row("Barycenter", start.mu, start.sigma)]
    for name, move in sorted(explanation.contributions.items(), key=lambda c: -abs(c[1].mean)):
        given = as_distribution(x[name])
        value = f"{number(given.mu)} ± {number(given.sigma)}" if given else ""
        rows.append(row(str(name), *move, value, number(weights[name]) if weights else ""))
    rows.append(row("Prediction", end.mu, end.sigma))
    headers = ["Name", "Value", *(["Weight"] if weights else []), "Mean", "SD"]
    lines = [line.rstrip() for line in print_table(headers, [*zip(*rows, strict=True)]).split("\n")]
    if explanation.clipped:
        lines.append("The sum is no valid distribution, so the prediction is the nearest one.")
    if unused := [str(name) for name in x if name not in explanation.predictors]:
        lines.append(f"Not used: {', '.join(unused)}")
    return "\n".join(lines)
