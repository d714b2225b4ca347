"""What is timed on each side, in wall seconds."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import bayesjax as bj
from bayesjax.results import diagnostics
from benchmarks.gpu.jobs import Figures
from benchmarks.peers import by_hand
from benchmarks.speed.workers import one_shape

PERIODS = 6
BUILDERS = {"auto": bj.PanelModel.auto, "plain": bj.PanelModel}
# A pace is measured over about this many units times sweeps, and over at least a few sweeps.
UNIT_SWEEPS, FEWEST_SWEEPS, MOST_SWEEPS = 2_000_000, 5, 200


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def panel(kind: str, units: int) -> Iterator[Figures]:
    """A sweep of four chains, as the difference of two runs; and then a fit with no options."""
    data = one_shape.panel(units, PERIODS)
    model, seconds = _timed(partial(BUILDERS[kind], data, "y", "unit", "time"))
    yield {"model s": seconds}
    fit_of = partial(model.fit, progress=False)
    yield {"first call s": _timed(partial(fit_of, 1, 0))[1]}
    sweeps = min(max(UNIT_SWEEPS // units, FEWEST_SWEEPS), MOST_SWEEPS)
    short, long = (_timed(partial(fit_of, 1, 0, thin=thin))[1] for thin in (1, 1 + sweeps))
    yield {"ms per sweep": 1e3 * (long - short) / sweeps}
    fit, seconds = _timed(fit_of)
    yield {"fit s": seconds, "chains": fit.posterior.sizes["chain"]}
    yield {"forecast s": _timed(lambda: fit.forecast().to_frame())[1]}
    fit, seconds = _timed(fit_of)  # Many chains are another program, which is compiled by now.
    yield {"compiled fit s": seconds, "ESS per s": fit._judged["ess_bulk"].min() / seconds}


def study(panels: int, units: int) -> Iterator[Figures]:
    """NP-R on the paper's skewed design, with its forecasts' scores. Compiling is included."""
    planned = bj.panel.study("skewed", ["NP-R"], n_units=units)
    for count in (max(panels // 16, 1), panels):
        rows, seconds = _timed(partial(planned.run, count, progress=False))
        if rows["error"].notna().any():
            raise RuntimeError(rows["error"].dropna().iloc[0])
        yield {f"s for {count:,} panels": seconds}


def numpyro(_: str, units: int) -> Iterator[Figures]:
    """The model that a user would write, in float32, with its four chains as one batch."""
    sample, seconds = _timed(partial(by_hand.in_numpyro, one_shape.panel(units, PERIODS), True))
    yield {"first call s": seconds}
    draws, seconds = _timed(sample)
    least = min(map(diagnostics.ess_bulk, draws.values()))
    yield {"compiled fit s": seconds, "ESS per s": least / seconds}
