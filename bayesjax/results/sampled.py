"""The base of the fits that come from chains, which can be interrupted, resumed and extended."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import xarray as xr

from bayesjax.data.memory import check_memory, memory_limit
from bayesjax.errors import ConvergenceError, ConvergenceWarning, DataError, check_count, warn
from bayesjax.io.files import check_writable
from bayesjax.mcmc.devices import usable_cores, with_chains_chosen
from bayesjax.mcmc.draws import USUAL_CHAINS, Draws, Settings
from bayesjax.mcmc.kernel import Kernel
from bayesjax.mcmc.runner import run_chains
from bayesjax.mcmc.together import is_side_by_side
from bayesjax.numerics.types import PyTree
from bayesjax.resources import ONE_BLAS_THREAD, release_freed_memory
from bayesjax.results import convergence, netcdf, study_setting
from bayesjax.results.encoding import Types, equivalent
from bayesjax.results.fit import Fit
from bayesjax.results.netcdf import PathLike

# What must agree for a checkpoint to continue a run.
CHAIN_SETTINGS = ("warmup", "chains", "seed", "thin", "dtype")
# Draws are held as sampled, again in the user's units, and once more while they are summarised.
COPIES_OF_A_DRAW = 3
USEFUL_DRAWS = 100


class Footprint(NamedTuple):
    """Roughly how many numbers one chain needs."""

    per_draw: int  # kept for every draw
    per_detail: int  # kept for as many draws as `memory_mb` allows
    per_sweep: int  # held while a sweep runs


class Problem(Protocol):
    """A model with its data, as the samplers need it."""

    def transition(self, sampler: str, warmup: int) -> tuple[Kernel, PyTree]:
        """The kernel, and the arrays that it takes."""

    @property
    def footprint(self) -> Footprint:
        """The memory that it takes."""


class HasProblem:
    """A model or a fit: what can be sampled, and recorded among a study's settings."""

    _problem: Any
    _fit_type: ClassVar[type["SampledFit"]]

    @ONE_BLAS_THREAD
    def _fit(
        self, settings: Settings, sampler: str, checkpoint: PathLike | None, **options: Any
    ) -> Any:
        """Every `fit` and `extend` ends here."""
        fit = self._sample_enough(settings, sampler, checkpoint, **options)
        fit._report_problems()
        return fit

    @ONE_BLAS_THREAD
    def _sample_enough(
        self, settings: Settings, sampler: str, checkpoint: PathLike | None, **options: Any
    ) -> Any:
        """The fit, after as many rounds as `until_ess` takes."""
        if not is_side_by_side():
            settings = with_chains_chosen(settings, self._problem.footprint.per_sweep)
        if settings.until_ess is None:
            return self._sample(settings, sampler, checkpoint, **options)
        meanwhile = self._fit_type._options_between_rounds(options)
        fit = self._sample(settings, sampler, checkpoint, **meanwhile)
        meanwhile.pop("earlier", None)
        options.pop("earlier", None)
        try:
            while (longer := fit._next_round(settings.draws)) is not None:
                given = meanwhile | {"earlier": fit._draws, "resumes": False}
                fit = fit._sample(longer, fit._sampler, checkpoint, **given)
            return fit if meanwhile == options else fit._built(**fit._contents() | options)
        except KeyboardInterrupt as interrupt:
            if getattr(interrupt, "fit", None) is None:  # It came between two rounds.
                _keep_on(interrupt, fit)
            raise

    def _sample(
        self, settings: Settings, sampler: str, checkpoint: PathLike | None, **options: Any
    ) -> Any:
        """The fit, with no warning about its convergence."""
        return self._fit_type._run(self._problem, settings, sampler, checkpoint, **options)

    def _study_setting(self) -> Any:
        return study_setting.outline(self._problem, self._fit_type._types())

    def _migrate_study_setting(self, stored: Any) -> Any:
        return study_setting.migrated(self._fit_type._kind, stored)


class SampledFit(Fit, HasProblem):
    """Subclasses are built from (problem, draws, sampler, **options), and keep all four."""

    _draws: Draws
    _sampler: str

    def __init_subclass__(cls) -> None:
        cls._fit_type = cls

    def extend(
        self, draws: int, *, progress: bool | None = None, checkpoint: PathLike | None = None
    ) -> Self:
        """A new fit whose chains go on for `draws` more draws each. This one is unchanged.

        The draws are those that one longer run would have given, if this release made the fit.

        Args:
            draws: How many more draws to keep from each chain.
            progress: Whether to show a progress bar; by default, if the fit showed one.
            checkpoint: A file to keep the run in, as for `fit`.

        Returns:
            A fit of the same class, with the earlier and the new draws.
        """
        check_count("draws", draws, 1)
        progress = self._draws.settings.progress if progress is None else progress
        settings = replace(
            self._draws.settings, draws=self._draws.count + draws, progress=progress, until_ess=None
        )
        return self._fit(
            settings, self._sampler, checkpoint, earlier=self._draws, **self._options()
        )

    @classmethod
    @ONE_BLAS_THREAD
    def _run(
        cls,
        problem: Problem,
        settings: Settings,
        sampler: str,
        checkpoint: PathLike | None = None,
        earlier: Draws | None = None,
        resumes: bool = True,
        **options: Any,
    ) -> Self:
        """Sample, going on from `earlier`, or if it `resumes` from a checkpoint that is further."""
        check_size(problem.footprint, settings)
        if resumes and checkpoint is not None and check_writable(checkpoint).exists():
            problem, stored = cls._checkpointed(Path(checkpoint), problem, settings, sampler)
            if settings.leaves_chains_open:  # Another machine may have chosen them.
                settings = _with_chains_of(stored.settings, settings)
            earlier = stored if earlier is None or stored.sweep > earlier.sweep else earlier
            if settings.until_ess is not None:  # The checkpoint may be of a later round.
                settings = replace(settings, draws=max(settings.draws, stored.settings.draws))
            del stored
        if earlier is not None and earlier.correction:
            raise DataError(
                f"These chains cannot go on, since their model has been corrected: "
                f"{earlier.correction} The stored results still open. Fit the model again."
            )
        settings = replace(settings, leaves_chains_open=False)
        draws = Draws(settings) if earlier is None else earlier.continued(settings)

        def store(so_far: Draws) -> None:
            if checkpoint is not None and so_far.states:
                contents = {"problem": problem, "draws": so_far, "sampler": sampler, **options}
                try:
                    netcdf.write(checkpoint, cls._kind, contents, cls._types(), {})
                except DataError:
                    raise
                except (OSError, ValueError) as error:  # The latter if its folder has gone.
                    message = f"The checkpoint was not written: {error}. The fit goes on."
                    warn(message, RuntimeWarning)

        try:
            run_chains(
                *problem.transition(sampler, settings.warmup),
                draws,
                cls._label(problem, sampler),
                store,
                meanwhile=lambda: xr.Variable("x", np.zeros(1)),  # It imports any Dask.
                work=problem.footprint.per_sweep,
            )
            store(draws)
            release_freed_memory()
            return cls._built(problem=problem, draws=draws, sampler=sampler, **options)
        except KeyboardInterrupt as interrupt:
            draws = draws.so_far()
            store(draws)
            so_far = None
            if draws.count > 0:
                quick = cls._options_between_rounds(options)
                so_far = cls._built(problem=problem, draws=draws, sampler=sampler, **quick)
            _keep_on(interrupt, so_far)
            raise

    def _next_round(self, least: int) -> Settings | None:
        """The settings of a longer run, if `until_ess` wants one and there is room for it."""
        settings, table = self._draws.settings, self._judged
        assert settings.until_ess is not None
        draws = convergence.next_length(settings, least, table)
        if draws == settings.draws:
            return None
        try:
            longer = replace(settings, draws=draws)
            check_size(self._problem.footprint, longer)
        except ValueError:  # The draws so far are judged as they are.
            return None
        if settings.progress:
            slowest = convergence.shortfall(table, settings.until_ess).index[:1]
            named = convergence.described(table, slowest) or "the diagnostics"
            print(f"Going on to {draws:,} draws per chain, for {named}.", file=sys.stderr)
        return longer

    @classmethod
    def _options_between_rounds(cls, options: dict[str, Any]) -> dict[str, Any]:
        """Without those that ask for work which only the last round needs."""
        return options

    def _problems(self) -> list[str]:
        settings, count = self._draws.settings, self._draws.count
        problems = super()._problems()
        if count < settings.draws:
            problems.append(
                f"Sampling was interrupted after {count:,} of {settings.draws:,} draws per chain. "
                f"fit.extend({settings.draws - count}) completes it."
            )
        stats = self._groups.get("sample_stats", xr.Dataset())
        tolerated = convergence.FEW_DIVERGENCES if settings.is_open_ended else 0.0
        problems += convergence.divergences(stats, tolerated)
        # A failed warm-up explains slow chains, and does no other harm.
        return problems and problems + convergence.failed_warmup(stats, settings.warmup)

    @property
    def _subchains(self) -> int:
        is_short = self._draws.count < convergence.HOPELESS_DRAWS
        return self._draws.settings.subchains if is_short else 1

    def _remedy_for_slowness(self) -> str:
        if self._draws.settings.until_ess is None:
            return super()._remedy_for_slowness()
        return f"That is after {self._draws.count:,} draws per chain. Try a simpler model."

    def _report_problems(self) -> None:
        """Refuse a run of our own length that has not converged, and warn of the caller's."""
        settings, problems = self._draws.settings, " ".join(self._problems())
        if problems and settings.is_open_ended and settings.until_ess is not None:
            raise ConvergenceError(f"{problems} This error's `fit` has the draws.", self)
        if problems:
            warn(problems, ConvergenceWarning)
        if problems or settings.until_ess is None:
            return
        if len(missed := convergence.shortfall(self._judged, settings.until_ess)):
            warn(
                f"After {self._draws.count:,} draws per chain, an effective sample size of "
                f"{settings.until_ess:g} and an R-hat within {convergence.TARGET_R_HAT} are not "
                f"reached for {convergence.described(self._judged, missed.index)}. The summary's "
                "mcse says how many digits to report.",
                ConvergenceWarning,
            )

    @classmethod
    def _label(cls, problem: Any, sampler: str) -> str:
        """What the progress bar calls the model."""
        return f"{cls._kind}, {sampler}"

    @classmethod
    def _checkpointed(
        cls, path: Path, problem: Problem, settings: Settings, sampler: str
    ) -> tuple[Problem, Draws]:
        stored, remedy = netcdf.read(path), "Give this run another path, or delete that file."
        contents = stored.contents(cls._types()) if stored.kind == cls._kind else {}
        if contents and contents["sampler"] != sampler:
            raise DataError(f"The checkpoint {path} has sampler={contents['sampler']!r}. {remedy}")
        if (matching := cls._matching(problem, contents.get("problem"))) is None:
            if stored.format < netcdf.FORMAT:
                remedy += (
                    " An earlier release wrote it, whose default priors may have been corrected "
                    "since. bayesjax.load still opens its draws."
                )
            raise DataError(f"The checkpoint {path} is of another model or other data. {remedy}")
        draws: Draws = contents["draws"]
        if settings.leaves_chains_open:
            settings = _with_chains_of(draws.settings, settings)
        differences = [
            f"{name}={getattr(draws.settings, name)!r}"
            for name in CHAIN_SETTINGS
            if getattr(draws.settings, name) != getattr(settings, name)
        ]
        if draws.sweep > settings.sweeps and settings.until_ess is None:
            differences.append(f"more draws already ({draws.count:,})")
        if differences:
            raise DataError(f"The checkpoint {path} has {', '.join(differences)}. {remedy}")
        return matching, draws

    @classmethod
    def _matching(cls, problem: Any, stored: Any) -> Any:
        """The variant of a model's problem that a file holds, or None if it holds another."""
        if type(problem) is not type(stored):
            return None
        if hasattr(problem, "as_stored"):
            problem = problem.as_stored(stored)
        return problem if equivalent(stored, problem, cls._types()) else None

    @classmethod
    def _types(cls) -> Types:
        return {"draws": Draws, "settings": Settings, **cls._stored_types}

    @classmethod
    def _built(cls, **contents: Any) -> Self:
        if contents["draws"].count == 0:
            raise DataError(
                "This checkpoint was written during warm-up, and has no draws yet. "
                "Pass it to model.fit(checkpoint=...) to go on."
            )
        return cls(**contents)

    def _options(self) -> dict[str, Any]:
        """The family's own arguments, which an extended fit inherits."""
        return {}

    def _contents(self) -> dict[str, Any]:
        parts = {"problem": self._problem, "draws": self._draws, "sampler": self._sampler}
        return parts | self._options()


def _with_chains_of(stored: Settings, settings: Settings) -> Settings:
    """Where a default could have given the stored run its chains."""
    could_be_chosen = stored.subchains > 1 or stored.chains == USUAL_CHAINS
    if not (settings.is_open_ended and could_be_chosen):
        return settings
    return replace(settings, chains=stored.chains).open_ended()


def _keep_on(interrupt: KeyboardInterrupt, fit: SampledFit | None) -> None:
    """Let an interrupt carry the fit so far, which is None during the warm-up."""
    interrupt.fit = fit  # type: ignore[attr-defined]
    if fit is not None:
        interrupt.add_note(
            f"This interrupt's `fit` has the {fit._draws.count:,} draws per chain so far. At a "
            "prompt or in a notebook, that is sys.last_value.fit."
        )


def check_size(size: Footprint, settings: Settings) -> None:
    """Refuse a fit that cannot be held in memory, and name a setting under which it can."""

    def needed(draws: int, chains: int) -> float:
        detail = min(settings.memory_mb * 2**20, 8.0 * size.per_detail * draws * chains)
        working = size.per_sweep * min(chains, usable_cores()) + size.per_detail * chains
        return detail + 8.0 * (working + COPIES_OF_A_DRAW * size.per_draw * draws * chains)

    draws, chains, limit = settings.draws, settings.chains, memory_limit()
    fewer_draws, fewer_chains = draws, chains
    while fewer_draws and needed(fewer_draws, chains) > limit:
        fewer_draws //= 10
    while fewer_chains and needed(draws, fewer_chains) > limit:
        fewer_chains //= 2
    if fewer_draws >= min(draws, USEFUL_DRAWS):
        thin = settings.thin * draws // fewer_draws
        remedy = f"Use draws={fewer_draws}, with thin={thin} to run as long."
    elif fewer_chains:
        remedy = f"Use chains={fewer_chains}."
    else:
        remedy = "Lower memory_mb, draws and chains, or fit a smaller model."
    what = f"A fit with draws={draws} and chains={chains}"
    check_memory(needed(draws, chains), what, remedy)
