"""The running barycenter and Fréchet variance of one variable."""

from streamdido.wasserstein.coordinates import lift
from streamdido.wasserstein.distributions import Array


class Scatter:
    """Of points. One that is a mean alone, with no shape, counts among the means only."""

    def __init__(self) -> None:
        self.grid = 0
        self._means, self._shapes = _Squares(), _Squares()

    def add(self, point: Array, weight: float = 1.0) -> None:
        """A negative weight takes a point back."""
        self._means.add(point[:1], weight, 0)
        if point.size > 1:
            if point.size > 2:
                self.grid = point.size - 1
            shape = point.copy()
            shape[0] = 0
            self._shapes.add(shape, weight, self.grid)

    @property
    def mean(self) -> float:
        """The barycenter's mean."""
        return 0.0 if self._means.mean is None else self._means.mean.item()

    @property
    def squares(self) -> float:
        """The sum of W2² to the barycenter."""
        return self._means.squares + self._shapes.squares

    @property
    def variance(self) -> float:
        return sum(
            part.squares / part.weight for part in (self._means, self._shapes) if part.weight
        )


class _Squares:
    """The sum of squared distances to a running mean."""

    def __init__(self) -> None:
        self.weight = 0.0
        self.squares = 0.0
        self.mean: Array | None = None

    def add(self, point: Array, weight: float, grid: int) -> None:
        self.weight += weight
        if self.mean is None or self.weight <= 0:
            self.mean, self.squares = (point if self.weight > 0 else None), 0.0
            return
        mean = lift(self.mean, grid)
        deviation = lift(point, grid) - mean
        share = weight / self.weight
        self.mean = mean + deviation * share
        self.squares += weight * (1 - share) * float(deviation @ deviation)
