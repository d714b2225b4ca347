"""The sign-restricted VAR as users meet it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesjax.data.frames import Columns, Key
from bayesjax.errors import DataError, check_choice, counted
from bayesjax.mcmc.draws import ChainMethod, Settings
from bayesjax.results.netcdf import PathLike
from bayesjax.results.sampled import HasProblem
from bayesjax.svar.series import Series
from bayesjax.svar.sign_fit import SignRestrictedFit
from bayesjax.svar.sign_problem import SignProblem
from bayesjax.svar.signs import read_horizons, read_signs
from bayesjax.svar.var_fit import shock_names


class SignRestrictedVAR(HasProblem):
    """The traditional algorithm: uniform rotations of a reduced form, kept when the signs hold.

    The uniform rotation is an informative prior, which the fit's `plot_implicit_prior` shows.

    Args:
        data: As in `SVARModel`, and so are `lags`, `variables`, `time` and `exogenous`.
        signs: A data frame with a row per variable and a column per shock, holding "+", "-" (or
            1, -1) and empty cells; or {shock: {variable: sign}}. Shocks that it leaves out are
            unrestricted, and are named "other 1", "other 2", ...
        horizons: The signs hold from the impact up to this horizon, or at those in a list.
        cumulative: Whether the signs are those of the cumulated responses.
        reduced_form: "posterior" draws it under the flat prior |Omega|^(-(n + 1) / 2). "ols" holds
            it at least squares, which leaves only the rotation's uncertainty.

    Raises:
        DataError: If the data or the signs are malformed, or the data are too short.
    """

    _fit_type = SignRestrictedFit

    def __init__(
        self,
        data: Any,
        lags: int,
        signs: Any,
        horizons: int | Iterable[int] = 0,
        *,
        variables: Columns = None,
        time: Key = None,
        exogenous: Columns = (),
        cumulative: bool = False,
        reduced_form: str = "posterior",
    ) -> None:
        check_choice("reduced_form", reduced_form, ("posterior", "ols"))
        series = Series.of(data, lags, variables, exogenous, time)
        (length, k), n = series.x.shape, len(series.variables)
        if length < k + n:
            raise DataError(
                f"The model has more coefficients than the data can bear: {k} per equation, with a "
                f"flat prior, need {k + n} observations, and {length} remain after "
                f"{counted(lags, 'lag')}. Lower lags, or use SVARModel, with its Minnesota prior."
            )
        series.check_rank()
        table, named = read_signs(signs, series.variables)
        others = [f"other {number + 1}" for number in range(n - len(named))]
        self._problem = SignProblem(
            series,
            shock_names(named + others, series),
            np.pad(table, [(0, 0), (0, len(others))]),
            read_horizons(horizons),
            bool(cumulative),
            reduced_form == "ols",
        )

    def fit(
        self,
        draws: int = 1000,
        warmup: int = 0,
        chains: int = 4,
        seed: int = 0,
        *,
        thin: int = 1,
        progress: bool = True,
        dtype: str = "float64",
        checkpoint: PathLike | None = None,
        chain_method: ChainMethod = "auto",
    ) -> SignRestrictedFit:
        """Independent draws, which need no warm-up. The arguments are those of `PanelModel.fit`.

        Raises:
            DataError: If about a million rotations give almost none that satisfies the signs.
        """
        settings = Settings(
            draws, warmup, chains, seed, thin, progress, dtype=dtype, chain_method=chain_method
        )
        fit = SignRestrictedFit._run(self._problem, settings, "rotations", checkpoint)
        fit._warn_of_problems()
        return fit

    def __repr__(self) -> str:
        return "\n".join([self._problem.title, self._problem.series.note]).rstrip()
