"""The joint-distribution test of Geweke (2004) for the panel kernels.

Parameters are drawn from the prior by plain NumPy and SciPy code, here and in each kind of
weights' `draw_prior`, that is written apart from the kernels.
Alternating "simulate data" and "sweep" must then leave their distribution unchanged.
Many short independent chains make each comparison a paired z-test with no autocorrelation.
"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from bayesjax.compiling import compiler
from bayesjax.mcmc import hamiltonian
from bayesjax.mcmc.kernel import Clock
from bayesjax.numerics.noise import as_key, seed_words
from bayesjax.panel.blocks import arrays
from bayesjax.panel.blocks.approximation import Approximation
from bayesjax.panel.kernels.assembly import Assembly
from bayesjax.panel.kernels.collapsed import pseudo_marginal
from bayesjax.panel.kernels.collapsed.sweep import Collapsed, Tuning
from bayesjax.panel.kernels.conjugate.sweep import Conjugate
from bayesjax.panel.mixtures.arrays import Conditions, Mixture, MixturePrior
from bayesjax.panel.mixtures.dirichlet import Sticks
from bayesjax.panel.mixtures.probits import Probits
from bayesjax.panel.mixtures.weights import Setting
from bayesjax.panel.prepare.knots import Knots
from bayesjax.panel.terms.filters import Bank, variance_grid
from tests.monte_carlo_error import paired_z_scores, stuck

UNITS, PERIODS = 5, 3
BOUNDS = np.array([0.05, 20.0])
CONDITION = np.array([[-1.2, -0.4, -0.4, 0.5, 1.5]])
KNOTS = Knots.choose(CONDITION, 3)
# The third unit has a gap, and the fourth has too few rows to determine two coefficients.
OBSERVED = np.array([[1, 1, 1, 0, 1], [1, 1, 0, 0, 1], [1, 1, 1, 1, 1]], float)
FIXED = np.random.default_rng(0).normal(size=(3, PERIODS, UNITS))
# With gaps, the first unit has two outcomes in a row drawn, and the last has one.
MISSING = np.array([[1, 0, 0, 0, 0], [1, 0, 0, 0, 1], [0, 0, 0, 0, 0]], bool)
BOUND, CEILING, AT_BOUND_SD = -0.1, 0.9, 0.6
VOLATILITY = arrays.VolatilityTerms(
    OBSERVED * np.array([FIXED[2], 0.3 * FIXED[1] + np.linspace(-1, 1, UNITS)]),
    np.arange(PERIODS),
    np.full(PERIODS, 1 / PERIODS),
    np.array([0.5, 0.7, 0.4, 0.4, 0.4]),
)
BANK = Bank.uniform(2.0, variance_grid((4,))[:, ::12])
GROUPS = np.array([0, 0, 1, 1, 0])
# Like the tuning, these may be anything that does not depend on the parameters.
SHRINKING = arrays.Shrinking(
    np.array([[0.0, 1], [1, 0]]), np.array([0.3, 0.2]), np.array([[9.0, 2], [2, 5]])
)


class Extras(NamedTuple):
    """What the data have besides observed outcomes. A second lag takes the covariate's place."""

    gaps: bool = False
    bound: bool = False
    volatility: bool = False
    lags: int = 1
    missing_wave: bool = False  # with `gaps`: no outcome of the second period is observed
    wave_effect: bool = False  # whether that period has an effect all the same
    ceiling: bool = False
    groups: bool = False
    seasons: bool = False  # The filters' prediction then takes the covariate's place.

    @property
    def limits(self):
        return BOUND if self.bound else -np.inf, CEILING if self.ceiling else np.inf

    @property
    def observed(self):
        """After a missing wave only the units that were there before it have an equation."""
        return (
            OBSERVED * np.array([OBSERVED[0] * 0 + 1, OBSERVED[1], OBSERVED[1]])
            if self.missing_wave
            else OBSERVED
        )

    @property
    def missing(self):
        wave = (np.arange(PERIODS) == 1)[:, None] & (OBSERVED > 0)
        return MISSING & self.gaps | wave & self.missing_wave

    @property
    def lacks_an_effect(self):
        return self.missing_wave and not self.wave_effect

    @property
    def places(self):
        """Of each row's period, and of its lags, among the periods that have an effect."""
        by_period = np.array([-1, 0, 1, -1, 2] if self.lacks_an_effect else [-1, 0, 1, 2, 3])
        return by_period[np.arange(2, PERIODS + 2) - np.arange(self.lags + 1)[:, None]]


PLAIN = Extras()


def conditions(name):
    if name != "mglrx":
        return Conditions(np.ones((1, UNITS)), None)
    return Conditions(np.vstack([np.ones(UNITS), CONDITION]), KNOTS.basis(CONDITION))


def mixture_prior(name, size, mean, skew=False):
    shape = (size, 1 + (name == "mglrx") + skew)
    return MixturePrior(
        mean=np.full(shape, mean),
        sd=np.linspace(0.9, 0.6, np.prod(shape)).reshape(shape),
        scale=np.linspace(0.7, 0.5, size),
        concentration=np.array([6.0, 7.0]),
        knot_distances=KNOTS.distances if name == "mglrx" else None,
    )


def hyperparameters(switches, size, extras=PLAIN):
    effects = PERIODS + 1 - extras.lacks_an_effect
    return arrays.Hyperparameters(
        beta_mean=np.array([0.4, -0.2] + [0.0] * (extras.bound + extras.ceiling)),
        beta_sd=np.array([0.3, 0.5] + [AT_BOUND_SD] * (extras.bound + extras.ceiling)),
        effects=mixture_prior(switches.effects, size, 0.2, switches.skew),
        variances=mixture_prior(switches.variances, 1, -0.3),
        sigma2=np.array([4.0, 3.0]),
        bounds=BOUNDS,
        inverse_gamma=np.array([6.0, 0.8]),
        df=np.array([2.0, 0.7]),
        drift_sd=np.array(0.4),
        period_variance=np.array([3.0, 0.6]),
        period_gaps=np.array([1.0, 2.0, 1.0])[: effects - 1],
        period_anchors=np.zeros(effects),
        period_is_free=np.arange(effects) > 0,
    )


def draw_covariances(rng, df, scale, count):
    """Inverse-Wishart matrices, (count, d, d), from the definition."""
    rows = rng.normal(size=(count, df, len(scale))) @ np.linalg.cholesky(np.linalg.inv(scale)).T
    return np.linalg.inv(rows.swapaxes(1, 2) @ rows)


def draw_mixture(rng, kind, prior, given):
    """A mixture and the units' (d, N) values."""
    size, count, units = len(prior.scale), kind.components, given.c.shape[1]
    weights, probabilities = kind.weights.draw_prior(rng, Setting(prior, given))
    labels = (rng.uniform(size=units) > probabilities.cumsum(axis=0)[:-1]).sum(axis=0).astype("i4")
    if kind.weights.grows:
        weights = weights._replace(log_slices=np.log(rng.uniform(0, probabilities[labels, 0])))
    scale = shapes = None
    factors = np.zeros((count, size, size))
    if kind.spread:
        scale = prior.scale[:, None] * (
            rng.normal(size=(size, size)) if kind.learns_scale else np.eye(size)
        )
        shapes = np.linalg.cholesky(draw_covariances(rng, size + 3, 2 * np.eye(size), count))
        factors, shapes = scale @ shapes, np.moveaxis(shapes, 0, -1)
    normal = rng.normal(size=(count, *prior.mean.shape))
    inflation = 1 / rng.exponential(size=prior.sd.shape) if kind.learns_inflation else None
    sd = prior.sd * (1 if inflation is None else np.sqrt(inflation))
    means = prior.mean + (factors @ normal if kind.conjugate else sd * normal)
    half_normals = np.abs(rng.normal(size=units)) if kind.skew else None
    c = np.vstack([given.c, half_normals - np.sqrt(2 / np.pi)]) if kind.skew else given.c
    values = means[labels] @ c.T[..., None] + factors[labels] @ rng.normal(size=(units, size, 1))
    mixture = Mixture(
        labels, np.moveaxis(means, 0, -1), shapes, scale, weights, inflation, half_normals
    )
    return mixture, values[..., 0].T


def draw_variances(rng, switches, hyper):
    low, high = BOUNDS
    mixture, parameters, level = None, np.zeros(2), np.zeros(UNITS)
    if switches.variance_mixture:
        given = conditions(switches.variances)
        mixture, (level,) = draw_mixture(rng, switches.variance_mixture, hyper.variances, given)
    elif switches.variances == "flat":
        sigma2 = np.exp(rng.uniform(*np.log(BOUNDS), UNITS))
        level = np.log(high * (sigma2 - low) / (high - sigma2))
    elif switches.variances == "inverse-gamma":
        shape, ratio = rng.exponential(hyper.inverse_gamma)
        log_gamma = (
            np.log(rng.gamma(shape + 1, size=UNITS)) + np.log(rng.uniform(size=UNITS)) / shape
        )
        parameters, level = np.log([shape, ratio]), np.log(shape * ratio) - log_gamma
    sigma2 = low + (high - low) * special.expit(level - np.log(high))
    if switches.variances == "common":
        sigma2 = hyper.sigma2[1] / rng.gamma(hyper.sigma2[0], size=1)
    return arrays.Variances(sigma2, level, np.zeros(UNITS), mixture, parameters, np.zeros(2))


def draw_prior(rng, switches, hyper):
    variances = draw_variances(rng, switches, hyper)
    tied = switches.paper and switches.variances == "common"
    beta = rng.normal(hyper.beta_mean, hyper.beta_sd * (variances.sigma2[0] ** 0.5 if tied else 1))
    given = conditions(switches.effects)
    mixture, effects = draw_mixture(rng, switches.effect_mixture, hyper.effects, given)
    shared = {"beta": beta}
    if "nu" in switches.likelihood.reported:
        excess = rng.gamma(hyper.df[0]) / hyper.df[1]
        shared |= {"nu": 2 + excess, "log_excess_df": np.log(excess)}
    if "shock_skew" in switches.likelihood.reported:
        score = rng.normal(0, 0.7)
        shared |= {"skew_score": score, "shock_skew": 0.7 * np.tanh(score)}
    if switches.time_effects:
        sd = np.sqrt(hyper.period_variance[1] / rng.gamma(hyper.period_variance[0]))
        drift = rng.normal(0, hyper.drift_sd)
        steps = rng.normal(drift * hyper.period_gaps, sd * np.sqrt(hyper.period_gaps))
        shared |= {
            "period_effects": np.append(0, steps.cumsum()),
            "period_drift": drift,
            "period_sd": sd,
        }
    return arrays.State(shared, effects, mixture, variances)


def draw_states(rng, switches, hyper, replicates, extras=PLAIN):
    states = [draw_prior(rng, switches, hyper) for _ in range(replicates)]
    state = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    if extras.volatility:
        sds = VOLATILITY.prior_sd
        state.shared["volatility"] = rng.normal(0, sds, (replicates, len(sds)))
    if extras.groups:
        state.shared.update(draw_groups(rng, hyper, replicates))
    if switches.shrinkage:
        state.shared.update(draw_shrunk(rng, switches.shrinkage, hyper, replicates))
    return state


def draw_groups(rng, hyper, replicates):
    level, shock = abs(rng.normal(size=(2, replicates))) * hyper.effects.scale[0] * [[1], [0.5]]
    return {
        "group_sd": level,
        "group_shock_sd": shock,
        "group_effects": rng.normal(0, level[:, None], (replicates, 2)),
        "group_shocks": rng.normal(0, shock[:, None, None], (replicates, PERIODS, 2)),
        "group_precisions": np.full((replicates, PERIODS, 2), 4.0),
        "group_outcomes": np.broadcast_to(FIXED[1, :, :2], (replicates, PERIODS, 2)),
        "group_noise": np.full((replicates, 2), 0.1),
        "group_noise_at": np.full(replicates, 0.3),
    }


def draw_shrunk(rng, kind, hyper, replicates):
    shape = (replicates, 2)
    overall = abs(rng.standard_cauchy(shape)) * SHRINKING.scales
    local = (
        abs(rng.standard_cauchy(shape))
        if kind == "horseshoe"
        else np.sqrt(rng.exponential(2, shape))
    )
    sds = local * overall[:, ::-1]
    if kind == "horseshoe":
        sds = (sds**-2 + hyper.beta_sd**-2) ** -0.5
    logs = {"log_local_scales": np.log(local), "log_global_scales": np.log(overall)}
    return logs | {"beta": rng.normal(hyper.beta_mean, sds)}


def of_groups(shared):
    """(replicate, T, N)."""
    if "group_sd" not in shared:
        return np.zeros((1, PERIODS, UNITS))
    return (shared["group_effects"][:, None] + shared["group_shocks"])[..., GROUPS]


def data_of(equations, switches, hyper, extras):
    given = conditions(switches.effects), conditions(switches.variances)
    data = arrays.Data(equations, *given, hyper, None, shrinking=SHRINKING)
    if not extras.groups:
        return data
    x, w = (np.resize(FIXED, (own.shape[-3], PERIODS, 2)) for own in equations[1:3])
    w[0] = 1  # The guess may be as poor as it likes, but must not see the rise that g offsets.
    means = arrays.Equations(0 * x[0], x, w, 0 * x[0] + 1, equations.periods)
    return data._replace(equations=equations._replace(groups=GROUPS), by_group=means)


def tuned(switches, data):
    """The kernel, with a tuning that is poor, and knows nothing of the parameters."""
    if Assembly.of(switches, data.equations).is_conjugate:
        return Conjugate(switches), np.zeros(len(data.equations.w))
    size, observed = sum(pseudo_marginal.sizes(switches, data)), data.equations.observed
    root = 0.3 * np.eye(size) + 0.1 * np.random.default_rng(1).normal(size=(size, size)) / size**0.5
    dynamics = hamiltonian.Tuning.start(size, 1)._replace(root=root, log_angle=np.log(0.8))
    information = observed.sum(axis=0) / 4
    guide = Approximation(
        0.8 * observed, 0.2 * FIXED[0] * observed, information, -0.2 * information
    )
    return Collapsed(switches), Tuning(dynamics, guide)


def variances_by_cell(state):
    if "volatility" not in state.shared:
        return state.variances.sigma2[:, None]
    by_cell, by_period = np.split(state.shared["volatility"], [2], axis=1)
    logs = np.einsum("rm,mtn->rtn", by_cell, VOLATILITY.by_cell)
    logs += (by_period - by_period.mean(axis=1, keepdims=True))[..., None]
    return state.variances.sigma2[:, None] * np.exp(logs)


def run_forward(state, extras, outcome):
    """y*, x and the means, period by period; `outcome(t, mean)` gives y*."""
    (replicates, size, _), beta, observed = (
        state.effects.shape,
        state.shared["beta"],
        extras.observed,
    )
    w, ones = np.stack([np.ones((PERIODS, UNITS)), *FIXED[1:size]]), np.ones((replicates, UNITS))
    level = state.shared.get("period_effects", np.zeros((replicates, PERIODS + 1)))
    level = np.pad(level, ((0, 0), (0, 1)))
    seen, rows = [0.3 * ones, np.clip(CONDITION * ones, *extras.limits)], []
    for t, (own, *lagged) in enumerate(extras.places.T):
        x = [seen[-1], seen[-2] if extras.lags == 2 else FIXED[0, t] * ones]
        if extras.seasons:
            filtered = BANK.through(np.reshape(seen, (len(seen), -1)))
            x[1] = filtered.mean(BANK.prediction(filtered)).reshape(ones.shape)
        x += [seen[-1] <= BOUND] * extras.bound + [seen[-1] >= CEILING] * extras.ceiling
        x = np.stack(x, axis=1)
        mean = np.einsum("rp,rpn->rn", beta, x) + (state.effects * w[:, t]).sum(1)
        mean += of_groups(state.shared)[:, t]
        mean += level[:, [own]] - (beta[:, : extras.lags] * level[:, lagged]).sum(1, keepdims=True)
        # A row with no equation is data like any covariate: it must not depend on the parameters.
        y = np.where(observed[t], outcome(t, mean), 0.7)
        seen.append(np.clip(y, *extras.limits))
        rows.append((y, x, mean))
    y, x, mean = (np.stack(parts, axis=-2) * observed for parts in zip(*rows, strict=True))
    return y, x, mean, w * observed


def skewed(rng, t, df, skew):
    """Student-t variates, made into two pieces with a mean of zero."""
    mean_size = np.sqrt(df / np.pi) / special.poch((df - 1) / 2, 0.5)
    sides = np.where(rng.uniform(size=t.shape) < (1 + skew) / 2, 1 + skew, skew - 1)
    return sides * abs(t) - 2 * skew * mean_size


def draw_data(rng, state, extras=PLAIN):
    """Equations for every replicate, and the state with the latent outcomes behind them."""
    shape, df = (len(state.effects), PERIODS, UNITS), state.shared.get("nu")
    shocks = rng.normal(size=shape) if df is None else rng.standard_t(df[:, None, None], shape)
    if "shock_skew" in state.shared:
        shocks = skewed(rng, shocks, df[:, None, None], state.shared["shock_skew"][:, None, None])
    shocks *= np.sqrt(variances_by_cell(state))
    y, x, _, w = run_forward(state, extras, lambda t, mean: mean + shocks[:, t])
    equations, missing = arrays.Equations(y, x, w, extras.observed, extras.places), extras.missing
    if extras.volatility:
        equations = equations._replace(volatility=VOLATILITY)
    if not (extras.gaps or extras.bound or extras.ceiling):
        return state, equations
    lags = np.array([np.pad(missing, ((k + 1, 0), (0, 0)))[:PERIODS] for k in range(extras.lags)])
    censored = (y <= BOUND) & ~missing & (extras.observed > 0) & extras.bound
    capped = (y >= CEILING) & ~missing & (extras.observed > 0) & extras.ceiling
    latent = arrays.Latent(
        *((missing, lags) if extras.gaps else (None, None)),
        *((censored, np.full((PERIODS, 1), BOUND)) if extras.bound else (None, None)),
        *((capped, np.full((PERIODS, 1), CEILING)) if extras.ceiling else (None, None)),
    )
    # The data must not give away what is latent.
    hidden = x.copy()
    hidden[:, : extras.lags] *= ~lags
    hidden[:, 2:] *= ~lags[0]
    equations = equations._replace(y=y * ~(missing | censored | capped), x=hidden, latent=latent)
    return state._replace(outcomes=y), equations


def mixture_statistics(mixture, values, given):
    rows, labels = np.arange(len(values)), mixture.labels
    own = mixture.means[rows, :, :, labels[:, 0]]
    found = {
        "own mean": own[:, 0, 0],
        "own slope": own[:, -1, -1],
        "first mean": mixture.means[:, 0, 0, 0],
    }
    found["last mean"] = mixture.means[:, -1, -1, -1]
    if mixture.mean_inflation is not None:
        found["inflation"] = mixture.mean_inflation[:, -1, -1]
        found["own mean over inflation"] = own[:, 0, 0] / np.sqrt(mixture.mean_inflation[:, 0, 0])
    centre = own[..., : len(given.c)] @ given.c[:, 0]
    if mixture.half_normals is not None:
        half_normal = mixture.half_normals[:, 0]
        found["half-normal"] = half_normal
        found["skew with deviation"] = own[:, 0, -1] * (values[:, 0, 0] - centre[:, 0])
        centre += own[..., -1] * (half_normal[:, None] - np.sqrt(2 / np.pi))
    if mixture.shapes is not None:
        factors = np.einsum("rab,rbck->rkac", mixture.scale, mixture.shapes)
        covariances = factors @ factors.swapaxes(2, 3)
        covariance = covariances[rows, labels[:, 0]]
        deviation = values[..., 0] - centre
        found |= {
            "own variance": covariance[:, 0, 0],
            "own covariance": covariance[:, -1, 0],
            "own determinant": np.linalg.det(covariance),
            "last variance": covariances[:, -1, -1, -1],
            "scale": (mixture.scale**2).sum(axis=(1, 2)),
            "distance": np.einsum("ra,rab,rb->r", deviation, np.linalg.inv(covariance), deviation),
        }
    if mixture.weights is not None:
        found |= {
            "label": labels[:, 0],
            "largest label": labels.max(axis=1),
            "in first": (labels == 0).sum(axis=1),
            "together": (labels[:, :1] == labels).sum(axis=1),
        }
    if isinstance(mixture.weights, Sticks):
        left = mixture.weights.log_left
        found |= {"alpha": mixture.weights.alpha, "stick 1": left[:, 0], "stick 2": left[:, 1]}
        found["own stick"] = left[rows, np.minimum(labels[:, 0], left.shape[1] - 2)]
    if isinstance(mixture.weights, Probits):
        zeta, log_a = mixture.weights.values @ given.basis, mixture.weights.log_roughness
        found |= {
            "A 1": log_a[:, 0],
            "A 2": log_a[:, 1],
            "zeta": zeta[:, 0, 0],
            "zeta 2": zeta[:, 1, -1],
        }
        found["zeta with label"] = zeta[:, 0, 0] * (labels[:, 0] == 0)
        found["slope over A"] = (zeta[:, 0, 0] - zeta[:, 0, 1]) ** 2 / np.exp(log_a[:, 0])
    return found


def statistics(switches, state, equations, extras=PLAIN):
    """Functions of the parameters, and of the parameters with the data."""
    shared, beta = state.shared, state.shared["beta"]
    outcomes = equations.y if state.outcomes is None else state.outcomes
    y, _, fitted, _ = run_forward(state, extras, lambda t, _: outcomes[:, t])
    standard = (y - fitted) / np.sqrt(variances_by_cell(state))
    squares = standard**2
    found = {
        "beta 1": beta[:, 0],
        "beta 2": beta[:, 1],
        "lambda": state.effects[:, 0, 0],
        "lambda of the short unit": state.effects[:, -1, 3],
        "lambda gap": state.effects[:, 0, 0] - state.effects[:, 0, 1],
        "sigma2": state.variances.sigma2[:, 0],
        "sigma2 ratio": state.variances.sigma2[:, 0] / state.variances.sigma2[:, -1],
        "misfit": squares.sum(axis=(1, 2)),
        "log a": state.variances.inverse_gamma[:, 0],
        "log b over a": state.variances.inverse_gamma[:, 1],
    }
    if extras.volatility:
        gamma, log_sigma2 = shared["volatility"], np.log(state.variances.sigma2)
        found |= {f"gamma {place}": values for place, values in enumerate(gamma.T)}
        found["gamma with sigma2"] = gamma[:, 1] * (log_sigma2[:, -1] - log_sigma2[:, 0])
    if extras.gaps:
        found |= {"drawn": y[:, 0, 0], "next drawn": y[:, 1, 0], "drawn alone": y[:, 1, -1]}
        found["drawn shock with the next"] = standard[:, 1, -1] * standard[:, 2, -1]
        found["drawn shock with the second next"] = standard[:, 0, 0] * standard[:, 2, 0]
        found["drawn shocks together"] = standard[:, 0, 0] * standard[:, 1, 0]
        found["misfit at the gaps"] = squares[:, :, [0, -1]].sum(axis=(1, 2))
    if extras.bound:
        found |= {"at bound": beta[:, 2], "below": np.minimum(y, BOUND).sum(axis=(1, 2))}
    if extras.ceiling:
        found |= {"at ceiling": beta[:, -1], "above": np.maximum(y, CEILING).sum(axis=(1, 2))}
    if "nu" in switches.likelihood.reported:
        found |= {
            "nu": shared["nu"],
            "nu with tails": np.log1p(squares).sum(axis=(1, 2)) / shared["nu"],
        }
    if "shock_skew" in shared:
        signs = np.sign(standard).sum(axis=(1, 2))
        found |= {"skew": shared["shock_skew"], "skew with signs": shared["shock_skew"] * signs}
        found["skew with the drawn shock"] = shared["shock_skew"] * np.tanh(standard[:, 0, 0])
        found["skew with lambda"] = shared["shock_skew"] * state.effects[:, 0, 0]
    return found | shared_statistics(switches, state)


def shared_statistics(switches, state):
    """Of the period effects and the mixtures."""
    shared, found = state.shared, {}
    if "group_sd" in shared:
        level, shocks = shared["group_effects"][:, 0], shared["group_shocks"][..., 0]
        found |= {name: shared[name] for name in ("group_sd", "group_shock_sd")}
        found |= {"a": level, "c": shocks[:, 0], "mean c": shocks.mean(axis=1)}
        found |= {
            "a over sd": level / shared["group_sd"],
            "c over sd": shocks[:, 1] / shared["group_shock_sd"],
        }
        found |= {
            "a with lambda": level + state.effects[:, 0, 0],
            "a with c": level * shocks.sum(axis=1),
        }
    if switches.shrinkage:
        overall, local = shared["log_global_scales"][:, 0], shared["log_local_scales"][:, 1]
        found |= {
            "global": overall,
            "other global": shared["log_global_scales"][:, 1],
            "local": local,
        }
        found["beta over its scales"] = (shared["beta"][:, 1] + 0.2) / np.exp(overall + local)
    if switches.time_effects:
        level, sd = shared["period_effects"], shared["period_sd"]
        found |= {"g 1": level[:, 1], "last g": level[:, -1], "g step": level[:, 2] - level[:, 1]}
        found |= {"drift": shared["period_drift"], "g sd": sd}
        found["g with lambda"] = level[:, 1] + state.effects[:, 0].mean(axis=1)
        found["g bend"] = (level[:, -1] - 2 * level[:, -2] + level[:, -3]) / sd
        found["g innovation"] = (level[:, 1] - shared["period_drift"]) / sd
    for name, mixture, values in (
        ("effects", state.mixture, state.effects),
        ("variances", state.variances.mixture, state.variances.level[:, None]),
    ):
        if mixture is not None:
            own = mixture_statistics(mixture, values, conditions(getattr(switches, name)))
            found |= {f"{name} {key}": value for key, value in own.items()}
    return found


def leaves(state):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def z_scores(switches, size=1, extras=PLAIN, replicates=5000, sweeps=10, seed=0):
    """Run the test. `size` is the number of unit-specific coefficients."""
    rng, hyper = np.random.default_rng(seed), hyperparameters(switches, size, extras)

    # Defined here, so that a planted error is traced afresh.
    @partial(jax.jit, compiler_options=compiler._options(is_quick=True))
    def sweep_all(words, states, equations):
        def sweep(inputs):
            key, state, y, x, (censored, capped) = inputs
            latent = equations.latent and equations.latent._replace(
                censored=censored, capped=capped
            )
            data = data_of(equations._replace(y=y, x=x, latent=latent), switches, hyper, extras)
            data = kernel.prepare(jax.tree.map(jax.numpy.asarray, data))
            moved = kernel.step(key, state._replace(tuning=tuning), data, Clock(0, 0))[0]
            return moved._replace(tuning=None), kernel.has_room(state)

        keys = jax.random.split(as_key(words), replicates)
        own = equations.latent
        censored = (own.censored, own.capped) if own else (None, None)
        return jax.lax.map(sweep, (keys, states, equations.y, equations.x, censored))

    state = draw_states(rng, switches, hyper, replicates, extras)
    equations = draw_data(rng, state, extras)[1]
    one = data_of(equations._replace(y=equations.y[0], x=equations.x[0]), switches, hyper, extras)
    kernel, tuning = tuned(switches, one)
    first, before = leaves(state), statistics(switches, *draw_data(rng, state, extras), extras)
    with jax.enable_x64(True):
        for number in range(sweeps):
            state, equations = draw_data(rng, state, extras)
            state, had_room = jax.device_get(sweep_all(seed_words(seed, number), state, equations))
            assert had_room.mean() > 0.999
    after = statistics(switches, state, equations, extras)
    return paired_z_scores(before, after) | stuck(first, leaves(state))
