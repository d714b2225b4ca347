"""The papers' models, written with the public API."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import bayesjax as bj
from bayesjax.svar import LongRun, Minnesota, asymmetric_t, student_t


def labour(data: pd.DataFrame, long_run: bool = True, **options: Any) -> bj.SVARModel:
    """The model of Baumeister and Hamilton (2015)."""
    return bj.SVARModel(
        data,
        lags=8,
        shocks=["demand", "supply"],
        A=lambda p: [[-p["beta"], 1], [-p["alpha"], 1]],
        priors={"beta": student_t(-0.6, 0.6, sign="-"), "alpha": student_t(0.6, 0.6, sign="+")},
        long_run=[LongRun("supply", "wage_growth", variance=0.1)] * long_run,
        minnesota=Minnesota(lambda3=100),
        **{"volatility": False} | options,
    )


def oil(table: pd.DataFrame) -> bj.SVARModel:
    """The model of Baumeister and Hamilton (2019)."""
    table = table.set_index("date")

    def sample(price: str) -> pd.DataFrame:
        levels = table[["oil_production", "world_ip", price]].set_axis(
            ["production", "activity", "price"], axis=1
        )
        return (100 * np.log(levels).diff()).assign(inventories=table["inventory_change"]).dropna()

    def a_tilde(p: dict[str, Any]) -> jax.Array:
        return jnp.array(
            [
                [1, 0, -p["a_qp"], 0],
                [0, 1, -p["a_yp"], 0],
                [1, -p["b_qy"], -p["b_qp"], -1 / p["chi"]],
                [-p["psi1"], 0, -p["psi3"], 1],
            ]
        )

    return bj.SVARModel(
        sample("real_rac"),
        lags=12,
        shocks=["supply", "activity", "consumption", "inventory"],
        A=lambda p: a_tilde(p).at[3].add(p["rho"] * a_tilde(p)[2]),
        priors={
            "a_qp": student_t(0.1, 0.2, sign="+"),
            "a_yp": student_t(-0.05, 0.1, sign="-"),
            "b_qy": student_t(0.7, 0.2, sign="+"),
            "b_qp": student_t(-0.1, 0.2, sign="-"),
            "psi1": student_t(0, 0.5),
            "psi3": student_t(0, 0.5),
            "chi": dist.Beta(15, 10),
            "rho": dist.Beta(3.539, 20.056),
        },
        derived_priors={
            "h1": (lambda p: jnp.linalg.det(a_tilde(p)), asymmetric_t(0.6, 1.6, 3, skew=2)),
            "h2": (lambda p: jnp.linalg.inv(a_tilde(p))[1, 1], student_t(0.8, 0.2)),
        },
        minnesota=Minnesota(
            lambda0=0.5,
            lambda3=100,
            persistence=0,
            mean={("supply", "price.L1"): 0.1, ("consumption", "price.L1"): -0.1},
        ),
        earlier=sample("real_wti").loc[:"1975-01"],
        earlier_weight=0.5,
        volatility=False,
    )


def monetary(table: pd.DataFrame, narrative: bool) -> bj.SignRestrictedVAR:
    """Uhlig's (2005) model, with the narrative of Antolin-Diaz and Rubio-Ramirez (2018)."""
    signs = dict.fromkeys(["gdpdef", "cprindex", "bognonbr"], "-") | {"fedfunds": "+"}
    volcker = [
        bj.svar.ShockSign("policy", "1979-10", "+"),
        bj.svar.Dominant("policy", "1979-10", "fedfunds", overwhelming=True),
    ]
    return bj.SignRestrictedVAR(
        100 * table.set_index("period"),
        12,
        {"policy": signs},
        5,
        reduced_form="uhlig",
        narrative=volcker * narrative,
        intercept=False,
        volatility=False,
    )


def fiscal(folder: Path, inverted: bool = False) -> bj.SpatialPanelModel:
    """The model of Briganti, Favero and Karamysheva (2021)."""
    matrices = [pd.read_csv(folder / f"{name}.csv", index_col=0) for name in ("A", "A_hat_T")]
    plans = [f"{kind}_{part}" for kind in ("tb", "eb") for part in "uaf"]
    return bj.SpatialPanelModel(
        pd.read_csv(folder / "panel.csv"),
        "dy",
        [*plans, "d2008", "d2009"],
        unit="industry",
        time="year",
        weights=dict(zip(["TB", "EB"], matrices[:: -1 if inverted else 1], strict=True)),
        rho_support="positive",
        priors="paper",
    )
