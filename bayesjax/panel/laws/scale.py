"""The scale on which the outcome is modelled, and the bounds at which it piles up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logit

Map = Callable[[np.ndarray], np.ndarray]


class _Transform(NamedTuple):
    forward: Map
    inverse: Map
    log_slope: Map  # of the inverse


_TRANSFORMS = {
    None: _Transform(np.asarray, np.asarray, np.zeros_like),
    "log": _Transform(np.log, np.exp, np.asarray),
    "asinh": _Transform(np.arcsinh, np.sinh, lambda u: np.logaddexp(u, -u) - np.log(2)),
}
TRANSFORMS = ("log", "asinh", "logit")


def _logit(below: float, above: float) -> _Transform:
    """log((x + below) / (1 + above - x)), whose margins leave room for exact zeros and ones."""
    span = 1 + below + above
    return _Transform(
        lambda x: logit(np.clip((x + below) / span, 0, 1)),
        lambda u: span * expit(u) - below,
        lambda u: np.log(span) + log_expit(u) + log_expit(-u),
    )


@dataclass(frozen=True)
class Scale:
    """The model is of transform(y* / width), and y is y* held between `lower` and `upper`."""

    transform: str | None = None
    width: float = 1.0  # below which asinh is about linear; or the whole, of which y is a share
    lower: float | None = None
    upper: float | None = None
    margin: float = 0.0  # of a logit, beyond an end that is a bound

    def __post_init__(self) -> None:
        if self.transform == "log" and self.lower is not None and self.lower <= 0:
            raise ValueError(
                f"transform='log' cannot reach lower={self.lower:g}. Use transform='asinh', "
                "which is like a log for large values and allows zeros."
            )
        if self.bounds[1] <= self.bounds[0]:
            raise ValueError(
                f"upper={self.upper:g} must be above any lower bound, and above 0 under a log."
            )

    @property
    def bounds(self) -> np.ndarray:
        """`lower` and `upper` on the model's scale."""
        pairs = ((self.lower, -np.inf), (self.upper, np.inf))
        return np.array([far if own is None else self.forward(np.array(own)) for own, far in pairs])

    def forward(self, y: np.ndarray) -> np.ndarray:
        """To the model's scale, where the log of a value that is not positive is -inf."""
        with np.errstate(divide="ignore"):
            positive = np.maximum(y, 0) if self.transform == "log" else y
            return self._transform.forward(positive / self.width)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """To the data's units, ignoring the bound."""
        with np.errstate(over="ignore"):
            return self.width * self._transform.inverse(values)

    def observed(self, values: np.ndarray) -> np.ndarray:
        """To the data's units, with values at or beyond a bound exactly at it."""
        y, (low, high) = self.inverse(values), self.bounds
        if self.lower is not None:  # Scaling there and back leaves rounding error.
            y = np.where(values <= low + 1e-13 * (1 + abs(low)), self.lower, y)
        if self.upper is not None:
            y = np.where(values >= high - 1e-13 * (1 + abs(high)), self.upper, y)
        return y

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log derivative of `inverse`: what a log density loses in the data's units."""
        return np.log(self.width) + self._transform.log_slope(values)

    @property
    def _transform(self) -> _Transform:
        if self.transform == "logit":
            return _logit(self.margin * (self.lower == 0), self.margin * (self.upper == self.width))
        return _TRANSFORMS[self.transform]

    def label(self, name: object) -> str:
        """What is modelled, such as 'log(sales)'."""
        inner = str(name) if self.width == 1 else f"{name} / {self.width:g}"
        return inner if self.transform is None else f"{self.transform}({inner})"
