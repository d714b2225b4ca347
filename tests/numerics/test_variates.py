"""Goodness of fit, through each variate's exact CDF."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bayesjax.compiling.compiler import tuned_jit
from bayesjax.numerics import elementary, linalg, philox, variates
from bayesjax.numerics.noise import as_key, repeat, seed_words, with_noise

SMALLEST_P = 1e-5


class Effort(NamedTuple):
    size: int
    compiles_slowly: bool  # If so, `tuned_jit` takes the options that compile quickly.


@pytest.fixture(
    params=[
        Effort(100_000, True),
        pytest.param(Effort(400_000, False), marks=pytest.mark.calibration),
    ],
    ids=["short", "long"],
)
def draw(request):
    def draw(function, *args, x64=True):
        with jax.enable_x64(x64):
            return jax.device_get(compiled(function)(request.param, as_key(seed_words(0)), *args))

    draw.size = request.param.size
    return draw


@cache
def compiled(function):
    return tuned_jit(lambda _, key, *args: with_noise(function, key, *args))


def assert_uniform(values):
    """The whole distribution, and the counts far out in both tails."""
    assert stats.kstest(values, "uniform").pvalue > SMALLEST_P
    for tail in (1e-2, 1e-3, 1e-4):
        for count in ((values < tail).sum(), (values > 1 - tail).sum()):
            assert stats.binomtest(int(count), len(values), tail).pvalue > SMALLEST_P


def log_gamma_cdf(shape, logs):
    with np.errstate(under="ignore"):
        near_zero = np.exp(np.minimum(shape * logs - special.gammaln(shape + 1), 0))
        return np.where(logs < -50, near_zero, special.gammainc(shape, np.exp(logs)))


def test_slices_of_noise_are_standard_and_independent(draw):
    parts = draw(
        lambda n: [
            n.uniform((draw.size,)),
            n.normal((draw.size,)),
            n.uniform((draw.size,)),
            n.normal((draw.size,)),
        ]
    )
    uniforms = [parts[0], special.ndtr(parts[1]), parts[2], special.ndtr(parts[3])]
    for values in uniforms:
        assert_uniform(values)
    assert np.abs(np.corrcoef(uniforms) - np.eye(4)).max() < 4.5 / draw.size**0.5


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_log_gamma(x64, draw):
    shapes = np.array([1e-4, 0.05, 0.7, 1.0, 1.5, 8.0, 1e3, 1e5])
    logs = draw(variates.log_gamma, shapes[:, None] * np.ones(draw.size), x64=x64)
    for shape, values in zip(shapes, logs.astype(float), strict=True):
        assert_uniform(log_gamma_cdf(shape, values))


def test_the_loop_settles_what_the_fixed_tries_leave(draw):
    values = draw(lambda noise: variates.gamma_above_one(noise, jnp.ones(draw.size), tries=1))
    assert_uniform(special.gammainc(1, values))


@pytest.mark.slow
def test_many_gammas_use_no_spare_twice(draw):
    def many(noise, shape):
        return variates.many_gammas(noise, shape, (4, draw.size // 4))

    for shape in (1.0, 2.2):
        values = draw(many, shape).ravel()
        assert_uniform(special.gammainc(shape, values))
        assert len(np.unique(values)) == draw.size


def test_an_undefined_shape_gives_nan_and_does_not_hang(draw):
    assert np.isnan(draw(variates.log_gamma, np.array([np.nan, 2.0]))).tolist() == [True, False]


@pytest.mark.slow
def test_beta_keeps_both_ends(draw):
    def beta(noise, shapes):
        return variates.log_beta(*variates.log_gamma(noise, shapes[:, None] * jnp.ones(draw.size)))

    _, log_left = draw(beta, np.array([1.0, 0.01]))
    assert (log_left < -100).mean() > 0.3  # V itself would round to one.
    assert_uniform(np.exp(0.01 * log_left))
    assert_uniform(special.betainc(3, 40, np.exp(draw(beta, np.array([3.0, 40.0]))[0])))


def test_categorical_with_rare_and_impossible_categories(draw):
    probabilities = np.array([0, 5e-5, 0.6, 0, 0.3, 0.0999, 5e-5, 0])
    with np.errstate(divide="ignore"):
        table = np.log(probabilities)[:, None] + np.linspace(-1e6, 1e6, draw.size)
    counts = np.bincount(draw(variates.categorical, table), minlength=8)
    assert not counts[probabilities == 0].any()
    possible = probabilities > 0
    assert (
        stats.chisquare(counts[possible], draw.size * probabilities[possible]).pvalue > SMALLEST_P
    )


@pytest.mark.parametrize(("x64", "farthest"), [(True, [40.0, 1e4]), (False, [15.0])])
@pytest.mark.slow
def test_truncated_normal(x64, farthest, draw):
    bounds = np.array([-50, -2, 0, 3, 5.9, 6.1, 9, *farthest])
    drawn = draw(variates.normal_above, bounds[:, None] * np.ones(draw.size), x64=x64)
    for bound, values in zip(bounds, drawn.astype(float), strict=True):
        assert values.min() >= np.float32(bound) - 1e-6
        assert_uniform(np.exp(special.log_ndtr(-values) - special.log_ndtr(-bound)))


@pytest.mark.parametrize(("size", "df"), [(1, 0.5), (3, 3.0), (5, 9.5)])
@pytest.mark.slow
def test_wishart_and_its_inverse(size, df, draw):
    rng = np.random.default_rng(0)
    scale, direction = np.atleast_2d(np.cov(rng.normal(size=(size, 9)))), rng.normal(size=size)

    def both(noise):
        triangle = variates.bartlett(noise, jnp.full(50_000, df), size)
        return triangle, variates.inverse_wishart_factor(triangle, jnp.asarray(scale)[..., None])

    triangle, factor = draw(both)
    assert not factor[np.triu_indices(size, 1)].any()
    # Any quadratic form of either matrix is a scaled chi-square, or the inverse of one.
    forms = [(np.tensordot(direction, a, 1) ** 2).sum(axis=0) for a in (triangle, factor)]
    assert_uniform(stats.chi2.cdf(forms[0] / (direction @ direction), df))
    assert_uniform(stats.chi2.cdf(direction @ scale @ direction / forms[1], df - size + 1))


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.slow
def test_gaussian_from_its_precision(size, draw):
    rng, count = np.random.default_rng(0), 50_000
    precision, shift = np.cov(rng.normal(size=(size, 9))), rng.normal(size=size)
    values = draw(
        variates.gaussian, np.dstack([precision] * count), np.outer(shift, np.ones(count))
    )
    whitened = np.linalg.cholesky(precision).T @ (
        values - np.linalg.solve(precision, shift)[:, None]
    )
    assert_uniform(special.ndtr(whitened).ravel())
    assert_uniform(stats.chi2.cdf((whitened**2).sum(axis=0), size))


@pytest.mark.slow
def test_the_vectorised_log_and_sine_are_right_to_rounding():
    rng = np.random.default_rng(0)
    x = np.append(np.exp(rng.uniform(-700, 700, 5000)), 1 + rng.normal(size=5000) * 1e-6)
    small, turns = np.exp(rng.uniform(-60, 5, 5000)), rng.uniform(size=5000)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=1e-15)
        np.testing.assert_allclose(jax.jit(elementary.log1p)(small), np.log1p(small), 1e-15, 2e-16)
        np.testing.assert_allclose(jax.grad(lambda x: elementary.log(x).sum())(x), 1 / x)
        assert np.isnan(elementary.log(x * np.nan)).all()
        angles = 2 * np.pi * (turns - 0.5)
        expected = np.cos(angles), np.sin(angles)
        np.testing.assert_allclose(elementary.on_circle(turns), expected, atol=3e-15)


def test_the_vectorised_quantile_is_right_in_the_centre_and_both_tails():
    rng = np.random.default_rng(0)
    tails = 10 ** rng.uniform(-26, 0, 3000), 1 - 10 ** rng.uniform(-15.9, 0, 3000)
    p = np.concatenate([rng.uniform(size=3000), 0.5 + 1e-9 * rng.normal(size=300), *tails])
    with jax.enable_x64(True):
        found = jax.jit(elementary.normal_quantile)(p)
        np.testing.assert_allclose(found, special.ndtri(p), rtol=1e-13)
        assert np.isnan(elementary.normal_quantile(p * np.nan)).all()


def plain_philox(key, counter):
    (first, second), (a, b, c, d) = map(int, key), counter
    for _ in range(10):
        left, right = divmod(a * 0xD2511F53, 2**32), divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = right[0] ^ b ^ first, right[1], left[0] ^ d ^ second, left[1]
        first, second = (first + 0x9E3779B9) % 2**32, (second + 0xBB67AE85) % 2**32
    return a, b, c, d


def test_our_uniforms_are_philox_bit_for_bit():
    words, size = np.stack([seed_words(seed) for seed in range(20)]), 70_001
    keys, ours = as_key(words), jax.jit(jax.vmap(lambda key: philox.uniform(key, size)))
    with jax.enable_x64(False):
        theirs = jax.vmap(lambda key: jax.random.uniform(key, (size,)))(keys)
        np.testing.assert_array_equal(ours(keys), theirs)
    with jax.enable_x64(True):
        found = np.asarray(ours(keys))
    for key, row in zip(words, found, strict=True):
        # JAX's versions pack the words into float64 differently, but agree on fold_in.
        folded = jax.random.key_data(jax.random.fold_in(as_key(key), 12_345))
        assert plain_philox(key, (0, 0, 0, 12_345))[:2] == tuple(folded.tolist())
        places = [*range(300), *range(300, size, 97), size - 1]
        blocks = (plain_philox(key, (0, place, 0, 0)) for place in places)
        expected = [((a << 32 | b) >> 12) / 2**52 for a, b, *_ in blocks]
        np.testing.assert_array_equal(row[places], expected)


def test_paired_normals_are_normal_and_independent(draw):
    first, second = draw(lambda noise: noise.normal((2, 500_000)))
    for values in (first, second, (first + second) / 2**0.5):
        assert stats.kstest(values, "norm").pvalue > 1e-4
    assert stats.kstest(first**2 + second**2, stats.chi2(2).cdf).pvalue > 1e-4
    assert (
        stats.binomtest(int(np.sum(abs(first) > 3.5)), 500_000, 2 * stats.norm.sf(3.5)).pvalue
        > 1e-4
    )


def test_an_overrelaxed_draw_keeps_its_distribution(draw):
    precision, mean = np.array([[2.0, 1.2], [1.2, 1.0]]), np.array([1.0, -3.0])
    current = np.random.default_rng(0).multivariate_normal(mean, np.linalg.inv(precision), 200_000)
    shift = np.broadcast_to((precision @ mean)[:, None], current.T.shape)
    moved = draw(variates.gaussian, precision[..., None], shift, current.T).T
    distances = np.einsum("ni,ij,nj->n", moved - mean, precision, moved - mean)
    assert stats.kstest(distances, stats.chi2(2).cdf).pvalue > 1e-4
    assert np.corrcoef(moved[:, 0], current[:, 0])[0, 1] == pytest.approx(-0.5, abs=0.01)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("shape", [1.0, 2.5, 3000.0])
def test_an_overrelaxed_gamma_keeps_its_distribution(shape, x64, draw):
    current = np.random.default_rng(0).gamma(shape, size=draw.size)
    moved = draw(variates.gamma_away_from, shape, current, x64=x64).astype(float)
    assert_uniform(special.gammainc(shape, moved))
    assert np.corrcoef(moved, current)[0, 1] < (0 if shape > 1 else 0.1)


def test_an_overrelaxed_gamma_returns_from_anywhere(draw):
    def chain(noise, current):
        return repeat(noise, lambda n, _, x: variates.gamma_away_from(n, 3000.0, x), current, 40)

    for start in (1e-30, 1e-3, 1e7, 1e30):
        assert_uniform(special.gammainc(3000, draw(chain, np.full(20_000, start))))


@pytest.mark.parametrize(("order", "length"), [(0, 3), (1, 1), (1, 9), (3, 2), (3, 21)])
def test_a_recurrence_matches_a_plain_loop(order, length):
    rng = np.random.default_rng(0)
    coefficients, expected = rng.normal(0, 0.6, (order, length)), rng.normal(size=length)
    with jax.enable_x64(True):
        found = jax.jit(linalg.recurrence)(coefficients, expected.copy())
    for t in range(length):
        expected[t] += sum(coefficients[k, t] * expected[t - 1 - k] for k in range(min(order, t)))
    np.testing.assert_allclose(found, expected)
