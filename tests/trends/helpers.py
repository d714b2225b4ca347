import numpy as np
import pandas as pd

TIMES = pd.Index([-4, -3, -2, 0, 1, 2], name="time")
ESTIMATES = pd.Series([-0.9, -0.2, -0.45, 1.2, 1.6, 2.3], TIMES)
COV = pd.DataFrame(
    0.02 * (1 + 0.6 ** abs(np.subtract.outer(TIMES.values, TIMES.values))), TIMES, TIMES
)
S = TIMES.to_numpy() + 1
