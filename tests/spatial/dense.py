"""The spatial panel by dense algebra, with a dummy for each fixed effect and missing outcome."""

import itertools

import numpy as np
from scipy import special

import bayesjax as bj
from tests.spatial.helpers import lopsided, wide

UNITS, PERIODS = 8, 7
W = np.abs(lopsided(UNITS, 3)) + np.roll(np.eye(UNITS), 1, axis=1) / 2
ROWS_OF_ONE, M = W / W.sum(axis=1, keepdims=True), lopsided(UNITS, 5)
DATA = bj.spatial.simulate(0.3, weights=W, n_periods=PERIODS, variances="common").data
DATA = DATA.assign(y=3 + 10 * DATA["y"], x1=5 + DATA["x1"] / 7)


def model(data=DATA, x="x1", **options):
    options = {"weights": W, "variances": "common"} | options
    return bj.SpatialPanelModel(data, "y", x, unit="unit", time="time", **options)


def regression(data, options, rho=0.0, error_rho=0.0, tau=0.0, eta=0.0):
    """The filtered outcome, regressors and flat columns, and the log of the Jacobian."""
    w, start = options.get("weights", W), int(options.get("dynamic", False))
    y, x, periods = wide(data, "y"), wide(data, "x1")[start:], PERIODS - start
    a, b = np.eye(UNITS) - rho * w, np.eye(UNITS) - error_rho * options.get("error", M)
    moves = np.kron(np.eye(PERIODS)[start:], a)
    moves -= np.kron(np.eye(PERIODS, k=-1)[start:], tau * np.eye(UNITS) + eta * w)
    regressors = np.column_stack([x.ravel(), (x @ w.T).ravel()])[:, : 1 + options.get("durbin", 0)]
    flat = {
        None: [np.ones((x.size, 1))],
        "unit": [np.tile(np.eye(UNITS), (periods, 1))],
        "both": [np.tile(np.eye(UNITS), (periods, 1)), np.repeat(np.eye(periods), UNITS, 0)[:, 1:]],
    }[options.get("fixed_effects", "unit")]
    flat, filters = np.hstack([*flat, moves[:, np.isnan(y).ravel()]]), np.kron(np.eye(periods), b)
    jacobian = periods * np.linalg.slogdet(a @ b)[1]
    return (
        filters @ moves @ np.nan_to_num(y).ravel(),
        filters @ regressors,
        filters @ flat,
        jacobian,
    )


def correction(options, rho=0.0, error_rho=0.0, tau=0.0, eta=0.0):
    """The log prior on the fixed effects, from powers of matrices. Two-way needs rows of one."""
    w, effects = options.get("weights", W), options.get("fixed_effects", "unit")
    if effects is None or options.get("priors") == "paper":
        return 0
    periods, a = PERIODS - options.get("dynamic", 0), np.eye(UNITS) - rho * w
    step, two_way = np.linalg.solve(a, tau * np.eye(UNITS) + eta * w), effects == "both"
    traces = [
        np.trace(np.linalg.matrix_power(step, j)) - two_way * ((tau + eta) / (1 - rho)) ** j
        for j in range(1, periods)
    ]
    if (sizes := abs(roots := np.linalg.eigvals(step))).max() > 1:  # It is level out there.
        common = np.clip((tau + eta) / (1 - rho), -1, 1)
        roots = roots / np.maximum(sizes, 1)
        traces = [np.sum(roots**j).real - two_way * common**j for j in range(1, periods)]
    memory = np.dot(traces, 1 / np.arange(1, periods) - 1 / periods)
    return memory - np.linalg.slogdet(a)[1] - two_way * (periods - 1) * np.log(abs(1 - rho))


def ends(matrix):
    real = (values := np.linalg.eigvals(matrix)).real[values.imag == 0]
    return 1 / (real.min() if real.min() < -1e-9 else -abs(values).max()), 1 / real.max()


def log_prior(options, point, d=1.1):
    matrices = {"rho": options.get("weights", W), "error_rho": options.get("error")}
    supports = {name: ends(matrices[name]) for name in point.keys() & matrices.keys()}
    return sum(
        (d - 1) * np.log((point[k] - lo) * (hi - point[k]))
        - (2 * d - 1) * np.log(hi - lo)
        - special.betaln(d, d)
        for k, (lo, hi) in supports.items()
    )


def log_marginal(data, options, point):
    """With one variance, and everything that has a flat prior integrated out."""
    y, x, flat, jacobian = regression(data, options, **point)
    design = np.hstack([x, flat])
    coefficients, (squares,) = np.linalg.lstsq(design, y)[:2]
    log_height = jacobian - np.linalg.slogdet(design.T @ design)[1] / 2
    log_height -= (len(y) - design.shape[1]) / 2 * np.log(squares)
    return log_height + correction(options, **point) + log_prior(options, point), coefficients[0]


def grid(options, size):
    """Points over the supports of rho and error_rho, densest near zero, and their log weights."""
    supports = {"rho": ends(options.get("weights", W))} if options.get("lag", True) else {}
    supports |= {"error_rho": ends(options["error"])} if "error" in options else {}
    nodes, weights = np.polynomial.legendre.leggauss(size)
    axes = []
    for low, high in np.arcsinh(3 * np.reshape(list(supports.values()), (-1, 2))):
        u = low + (high - low) * (nodes + 1) / 2
        axes.append(
            zip(np.sinh(u) / 3, np.log(weights * np.cosh(u) * (high - low) / 6), strict=True)
        )
    cells = list(itertools.product(*axes))
    points = [{name: own[0] for name, own in zip(supports, cell, strict=True)} for cell in cells]
    return points, np.array([sum(own[1] for own in cell) for cell in cells])


def posterior_means(data, options, points, log_weights=0):
    heights, slopes = np.transpose([log_marginal(data, options, point) for point in points])
    masses = special.softmax(heights + log_weights)
    values = {name: np.array([point[name] for point in points]) for name in points[0]}
    return masses @ slopes, {name: (masses @ own, masses @ own**2) for name, own in values.items()}
