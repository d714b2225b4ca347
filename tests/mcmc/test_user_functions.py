"""A user's function is known by all that it computes. JAX 0.12 lowers without large constants."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bayesjax.mcmc.user import TracedFunction

TWO_FUNCTIONS = """
import jax, numpy as np
from bayesjax.mcmc.user import TracedFunction, at_each

def mean_of(table):
    return lambda x: x * 0 + jax.numpy.mean(table * jax.numpy.exp(x * 0))

for wrap in (lambda f: f, jax.jit):
    tables = [np.full(200, 1.0), np.full(200, 3.0)]
    first, second = (TracedFunction(wrap(mean_of(own)), np.zeros(())) for own in tables)
    assert first != second, "two functions are taken for one"
    assert first == TracedFunction(wrap(mean_of(tables[0].copy())), np.zeros(()))
    tables[0][:] = 7
    with jax.enable_x64(True):
        assert [at_each(own, np.zeros(1))[0] for own in (first, second)] == [1, 3]
"""
TWO_FITS = """
import numpy as np, numpyro.distributions as dist, pandas as pd
import bayesjax as bj

times = [-3, -2, 0]
for shift in (0.0, 3.0):
    violation = lambda p, s, table=np.full(200, shift): (s > 0) * (table + p["a"]).mean()
    prior = bj.trends.Custom(violation, {"a": dist.Normal(0, 0.01)})
    cov = pd.DataFrame(np.eye(3) / 1e4, times, times)
    model = bj.ParallelTrendsModel(pd.Series([0, 0, 1.0], times), cov, -1, prior)
    effect = model.fit(50, 50, 1, progress=False).posterior["effects"].mean()
    assert abs(effect - (1 - shift)) < 0.1, float(effect)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [TWO_FUNCTIONS, pytest.param(TWO_FITS, marks=pytest.mark.calibration)],
    ids=["functions", "fits"],
)
def test_priors_that_differ_only_in_a_large_constant_get_their_own_results(script):
    environment = dict(os.environ)
    if "jax_use_simplified_jaxpr_constants" in jax.config.values:
        environment["JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS"] = "1"
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]


def test_a_function_with_a_callback_equals_no_other():
    def calling(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)

    first, second = (TracedFunction(calling, np.zeros(())) for _ in range(2))
    assert first == first != second
    assert TracedFunction(jnp.sin, np.zeros(())) == TracedFunction(
        lambda x: jnp.sin(x), np.zeros(())
    )


@pytest.mark.parametrize("outer", [jax.jit, jax.checkpoint, lambda f: f])
def test_a_later_change_to_an_array_has_no_effect_at_any_depth(outer):
    table = np.full(200, 1.0)
    total = jax.jit(lambda x: jnp.sum(table * x))
    function = TracedFunction(outer(lambda x: jax.lax.cond(x > 0, total, total, x)), np.zeros(()))
    table[:] = 7
    with jax.enable_x64(True):
        assert jax.jit(jax.value_and_grad(lambda x: function(x)))(2.0) == (400, 200)
