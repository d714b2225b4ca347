"""The priors of a spatial panel that users can set."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bayesjax.errors import check_finite, check_flag, check_positive

VARIANCE_DF, RHO_SHAPE = 3.0, 1.1


@dataclass(frozen=True, kw_only=True)
class Priors:
    """The priors of `SpatialPanelModel`, in the letters of LeSage and Pace (2009).

    Args:
        r: Each unit's relative variance v_i is inverse-gamma(r / 2, r / 2), with r at least one.
            A larger r holds the variances closer together.
        d: Each rho, and error_rho, is Beta(d, d), stretched over its support. One is uniform.
        beta: {coefficient: (mean, sd)} for normal priors, in the data's units. The other
            coefficients have flat priors.
        paper: Whether the fixed effects have the paper's flat prior, which biases rho and the
            time lag on short panels. The default prior on them removes that bias.
    """

    r: float = VARIANCE_DF
    d: float = RHO_SHAPE
    beta: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    paper: bool = False

    def __post_init__(self) -> None:
        check_positive("r", self.r)
        if self.r < 1:
            raise ValueError(f"r must be at least 1, not {self.r!r}.")
        check_positive("d", self.d)
        check_flag("paper", self.paper)
        if not isinstance(self.beta, Mapping):
            raise ValueError("beta must be a dict such as {'x': (0, 1)}, of means and sds.")
        for name, prior in self.beta.items():
            if not isinstance(prior, tuple | list) or len(prior) != 2:
                raise ValueError(f"beta[{name!r}] must be (mean, sd), not {prior!r}.")
            check_finite(f"The mean in beta[{name!r}]", prior[0])
            check_positive(f"The sd in beta[{name!r}]", prior[1])
