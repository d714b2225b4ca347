"""What format 4 changed in: trends."""

from typing import Any

import numpy as np

from bayesjax.results.encoding import Record


def migrate(kind: str, contents: dict[str, Any], records: list[Record]) -> None:
    """A fit now holds the units of its default hyperpriors, and an older one keeps those it had."""
    for record in records:
        if record.name == "trends.problem":
            yardstick = {"step": _step_of_format_3(record.fields["study"].fields), "spacing": 1.0}
            record.fields |= {"yardstick": Record("trends.yardstick", yardstick), "choices": ()}


def _step_of_format_3(study: dict[str, Any]) -> float:
    """The root mean square of the pre-periods' detrended changes and of their standard errors."""
    s = study["s"]
    pre = int((s <= study["onset"]).sum())
    if pre == 0:
        return float(np.sqrt(np.diag(study["cov"]).min()))
    reference = int((s < 0).sum())
    gaps = np.diff(np.insert(s, reference, 0))[:pre]
    differences = np.diff(np.insert(np.eye(len(s)), reference, 0, axis=0), axis=0)[:pre]
    changes = differences @ study["estimates"]
    squares = (changes - gaps * changes.sum() / gaps.sum()) ** 2
    variances = np.diag(differences @ study["cov"] @ differences.T)
    return float(np.sqrt(np.mean((squares + variances) / gaps)))
