import numpy as np
import pandas as pd

import bayesjax as bj
from bayesjax.svar import student_t

SIGNS = {"demand": {"price": "+", "quantity": "+"}, "supply": {"price": "-", "quantity": "+"}}
TRUE_A = np.array([[0.8, 1], [-0.5, 1]])
TRUE_B = np.array([[0.3, 0.4, 0.1, 0, 1], [-0.2, 0.5, 0, 0.1, -1]])


def market(n_periods=120, seed=0):
    data = bj.svar.simulate(
        TRUE_A, TRUE_B, [1, 0.5], n_periods, variables=["price", "quantity"], seed=seed
    )
    return data.set_axis(pd.period_range("1990Q1", periods=n_periods, freq="Q", name="date"))


def supply_and_demand(data, lags=2, **options):
    """The labour model of Baumeister and Hamilton (2015), for any price and quantity."""
    arguments = {
        "shocks": ["demand", "supply"],
        "A": lambda p: [[-p["beta"], 1], [-p["alpha"], 1]],
        "priors": {
            "beta": student_t(-0.6, 0.6, df=3, sign="-"),
            "alpha": student_t(0.6, 0.6, df=3, sign="+"),
        },
    }
    return bj.SVARModel(data, lags, **arguments | options)
