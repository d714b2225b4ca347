"""The base of every model's result."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesjax.errors import counted, listing
from bayesjax.mcmc.devices import usable_cores
from bayesjax.mcmc.draws import USUAL_ESS
from bayesjax.results import convergence, diagnostics, netcdf
from bayesjax.results.encoding import Types
from bayesjax.results.printout import Printout, kinds_of, legend, rounded

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def named_scalars(dataset: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar's name, such as 'beta[union]', with its (chain, draw) values."""
    for name, variable in dataset.items():
        labels = itertools.product(*(dataset.indexes[dim] for dim in variable.dims[2:]))
        columns = variable.to_numpy().reshape(*variable.shape[:2], -1)
        for column, label in enumerate(labels):
            suffix = f"[{', '.join(map(str, label))}]" if label else ""
            yield f"{name}{suffix}", columns[:, :, column]


def draw_dataset(
    variables: Variables,
    coords: dict[str, Any],
    stride: int = 1,
) -> xr.Dataset:
    """Label (chain, draw, ...) arrays, each given with the names of its further axes."""
    dataset = xr.Dataset(
        {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()}
    )
    labels = coords | {
        "chain": np.arange(dataset.sizes["chain"]),
        "draw": np.arange(dataset.sizes["draw"]) * stride,
    }
    return dataset.assign_coords({dim: (dim, labels[str(dim)]) for dim in dataset.dims})


def numbered_axes(trace: dict[str, np.ndarray]) -> tuple[Variables, dict[str, np.ndarray]]:
    """Variables and coordinates for a user's own parameters, whose axes have no labels."""
    variables: Variables = {
        name: (tuple(f"{name}_dim_{axis}" for axis in range(values.ndim - 2)), values)
        for name, values in trace.items()
    }
    coords = {
        dim: np.arange(size)
        for dims, values in variables.values()
        for dim, size in zip(dims, values.shape[2:], strict=True)
    }
    return variables, coords


def sample_stats(stats: dict[str, np.ndarray]) -> xr.Dataset:
    """Label a sampler's (chain, draw) statistics."""
    return draw_dataset({name: ((), values) for name, values in stats.items()}, {})


def outcome_name(column: Any, dims: Sequence[str] = ("chain", "draw", "unit", "period")) -> str:
    """An outcome's name as a variable beside the dimensions, which netCDF can hold."""
    name = str(column).replace("/", "_")
    return f"{name}_" if name in dims else name


def _summarised(draws: np.ndarray, subchains: int) -> list[float]:
    # Centred and scaled, so that a constant has no spread and no square overflows.
    size = np.ptp(draws) or 1.0
    standard = (draws - draws.flat[0]) / size
    is_short = subchains > 1
    r_hat = (
        convergence.r_hat_of_short(standard, subchains) if is_short else diagnostics.r_hat(draws)
    )
    return [
        draws.mean(),
        size * standard.std(ddof=1) if draws.size > 1 else np.nan,
        *np.quantile(draws, [0.05, 0.5, 0.95]),
        size * diagnostics.mcse_mean(standard),
        diagnostics.ess_bulk(draws),
        diagnostics.ess_tail(draws),
        r_hat,
    ]


class Fit:
    """Posterior draws, with their summary and diagnostics."""

    # Variables that describe the sampler's bookkeeping; no result depends on how they mix.
    _auxiliary: tuple[str, ...] = ()
    # Matrices that are too large to list in the summary.
    _unlisted: tuple[str, ...] = ()
    # What a printed fit says of each variable.
    _meanings: ClassVar[dict[str, str]] = {}
    # The name of this kind of fit in a file, and of the classes that its contents are made of.
    _kind: ClassVar[str]
    _stored_types: ClassVar[Types]

    def __init__(self, groups: dict[str, xr.Dataset], title: str, notes: Sequence[str]) -> None:
        self._groups = groups
        self._title = title
        self._notes = list(notes)

    @property
    def posterior(self) -> xr.Dataset:
        """Draws with dimensions (chain, draw, ...), under the data's labels and in its units."""
        return self._groups["posterior"]

    @cached_property
    def idata(self) -> Any:
        """The fit as the installed ArviZ expects it: InferenceData for 0.x, else a DataTree."""
        import arviz

        tree = xr.DataTree.from_dict(self._exported() | self._predictions())
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    @property
    def converged(self) -> bool:
        """Whether the diagnostics found nothing to warn of."""
        return not self._problems()

    def summary(self) -> pd.DataFrame:
        """The posterior and its diagnostics, as a table.

        Returns:
            A row per parameter, with its mean, standard deviation and quantiles, the Monte Carlo
            error of its mean, its effective sample sizes and its R-hat.
        """
        return self._summary.copy()

    def save(self, path: netcdf.PathLike) -> None:
        """Write one netCDF file, which `bayesjax.load` and ArviZ both open.

        A file that is there already is replaced only once the new one is complete.

        Args:
            path: The file to write. It will contain the data.

        Raises:
            ValueError: If `path` is a folder, or its folder is missing or not writable.
            OSError: If the disk is full. The fit, and any file that was there, are unharmed.
            DataError: If a label in the data is of a type that a file cannot hold.
        """
        netcdf.write(path, self._kind, self._contents(), self._types(), self._exported())

    def _exported(self) -> dict[str, xr.Dataset]:
        """ArviZ's groups."""
        return self._groups

    def _predictions(self) -> dict[str, xr.Dataset]:
        """Further groups, which a file does not keep."""
        return {}

    def _contents(self) -> dict[str, Any]:
        """The arguments from which `_built` makes this fit again."""
        raise NotImplementedError

    @classmethod
    def _built(cls, **contents: Any) -> Self:
        return cls(**contents)

    @classmethod
    def _types(cls) -> Types:
        return cls._stored_types

    @property
    def _subchains(self) -> int:
        """How many short chains are judged together as one superchain."""
        return 1

    @cached_property
    def _summary(self) -> pd.DataFrame:
        scalars = dict(named_scalars(self.posterior.drop_vars(self._unlisted).astype(float)))
        with ThreadPoolExecutor(usable_cores()) as threads:  # Sorts and FFTs release the GIL.
            summarised = partial(_summarised, subchains=self._subchains)
            rows = dict(zip(scalars, threads.map(summarised, scalars.values()), strict=True))
        columns = ["mean", "sd", "5%", "50%", "95%", "mcse", "ess_bulk", "ess_tail", "r_hat"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    @property
    def _judged(self) -> pd.DataFrame:
        """The rows of the summary by which convergence is judged."""
        table = self._summary
        return table[~kinds_of(table.index).isin(self._auxiliary)]

    def _problems(self) -> list[str]:
        """Reasons to distrust the draws, each with what to try. With no `draws`, `fit` raises."""
        if self.posterior.sizes["draw"] < diagnostics.FEWEST_DRAWS:
            return ["There are too few draws to judge convergence. Raise draws."]
        table, scalars = self._judged, dict(named_scalars(self.posterior.drop_vars(self._unlisted)))
        apart = table["r_hat"][table["r_hat"] > convergence.LARGEST_R_HAT].nlargest(len(table))
        modes = convergence.separate_modes({name: scalars[name] for name in apart.index})
        remedy = f"{modes} {self._remedy_for_modes()}" if modes else self._remedy_for_slowness()
        return convergence.mixing_problems(table, self.posterior.sizes["chain"], remedy)

    def _doubt(self) -> str | None:
        """The slowest parameter with its diagnostics, if the fit has not converged."""
        if self.converged:
            return None
        needed = convergence.shortfall(self._judged, USUAL_ESS)
        return convergence.described(self._judged, needed.index[:1]) or self._problems()[0]

    def _remedy_for_modes(self) -> str:
        return "Try a simpler model, or a prior that rules one of them out."

    def _remedy_for_slowness(self) -> str:
        return "Leave out draws, so that the chains go on until they converge."

    def _heading(self) -> list[str]:
        sizes = self.posterior.sizes
        length = f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')}"
        return [*self._title.splitlines(), length]

    def _printed_table(self) -> tuple[pd.DataFrame, list[str]]:
        """The table to print, and remarks on it."""
        return rounded(self._summary), []

    def _printout(self) -> Printout:
        table, remarks = self._printed_table()
        auxiliary = self._summary.drop(self._judged.index)
        if len(unsettled := convergence.shortfall(auxiliary, USUAL_ESS).index.sort_values()):
            remarks.append(
                f"The fit did not wait for {listing(unsettled)} to converge, since no result "
                "depends on how a mixture is split into components."
            )
        remarks += [f"Warning: {problem}" for problem in self._problems()]
        meanings = legend(table.index, self._meanings)
        return Printout(self._heading(), self._notes, table, meanings + remarks)

    def __repr__(self) -> str:
        return self._printout().as_text()

    def _repr_html_(self) -> str:
        return self._printout().as_html()
