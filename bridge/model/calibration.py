"""Maps what a sensor shows to the true distance, and back."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

Pairs = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Calibration:
    """No pair changes nothing, one is an offset, more are joined by straight lines."""

    pairs: Pairs = ()

    def __post_init__(self) -> None:
        steps = [(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(self._forward)]
        if any(shown == 0 for shown, _ in steps):
            raise ValueError("two pairs have the same shown value; measure at different distances")
        if not (all(true > 0 for _, true in steps) or all(true < 0 for _, true in steps)):
            raise ValueError("the true values must all rise or all fall with the shown ones")

    @cached_property
    def _forward(self) -> Pairs:
        return tuple(sorted(self.pairs))

    @cached_property
    def _backward(self) -> Pairs:
        return tuple(sorted((true, shown) for shown, true in self.pairs))

    def to_true(self, shown: float) -> float:
        return _along(self._forward, shown) if self.pairs else shown

    def to_shown(self, true: float) -> float:
        return _along(self._backward, true) if self.pairs else true

    def true_range(self, low: float, high: float) -> tuple[float, float]:
        ends = self.to_true(low), self.to_true(high)
        return min(ends), max(ends)


def _along(pairs: Pairs, x: float) -> float:
    if len(pairs) == 1:
        return x + pairs[0][1] - pairs[0][0]
    # The outer segments extend beyond their pairs.
    right = bisect_left(pairs, (x,), 1, len(pairs) - 1)
    (x0, y0), (x1, y1) = pairs[right - 1], pairs[right]
    return y0 + (x - x0) * (y1 - y0) / (x1 - x0)
