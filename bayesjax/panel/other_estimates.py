"""What a table needs of results of statsmodels, linearmodels or PyFixest, and of their names."""

import re
from typing import Any, NamedTuple

import pandas as pd

_LAG_FORMS = (
    r"(?P<name>.+)\.L(?P<lag>\d+)",
    r"L(?P<lag>\d*)\.(?P<name>.+)",
    r"(?:lag|l)\((?P<name>.+?)(?:,\s*(?P<lag>\d+))?\)",
)
_LEVEL_FORMS = (
    r"C\((?P<name>[^,()]+)(?:,.*)?\)\[(?:T\.)?(?P<level>.*)\]",
    r"(?P<name>[^\[(]+)\[(?:T\.)?(?P<level>.*)\]",
    r"(?P<name>[^:]+)::(?P<level>.+)",
)
_BETWEEN_FACTORS = re.compile(r"(?<!:):(?!:)(?![^(\[]*[)\]])")
INTERCEPTS = ("Intercept", "const")


class Regressor(NamedTuple):
    """A product of factors, each a name and any level, at one lag."""

    factors: tuple[tuple[str, str | None], ...]
    lag: int

    @classmethod
    def named(cls, name: str, lag: int | None = None) -> "Regressor":
        """From a coefficient's name, which gives the lag too unless that is known."""
        for form in _LAG_FORMS if lag is None else ():
            if found := re.fullmatch(form, name):
                return cls.named(found["name"], int(found["lag"] or 1))
        return cls(tuple(map(_factor, _BETWEEN_FACTORS.split(name))), lag or 0)

    def label(self, bases: dict[str, str]) -> str:
        """Such as w.L1, or region[south vs north]."""

        def shown(name: str, level: str | None) -> str:
            base = f" vs {bases[name]}" if name in bases else ""
            return name if level is None else f"{name}[{level}{base}]"

        return ":".join(shown(*factor) for factor in self.factors) + f".L{self.lag}" * (
            self.lag > 0
        )


def _factor(text: str) -> tuple[str, str | None]:
    for form in _LEVEL_FORMS:
        if found := re.fullmatch(form, text):
            return found["name"].strip(), found["level"]
    return text, None


class Result(NamedTuple):
    """Another package's."""

    estimates: pd.DataFrame  # by name: the coefficient and its standard error
    facts: dict[str, str]


def read(result: Any) -> Result | None:
    """None for an object of any other package."""
    package = type(result).__module__.partition(".")[0]
    kind = type(getattr(result, "model", result)).__name__
    if package == "pyfixest" and hasattr(result, "_depvar"):
        pair, facts = (result.coef(), result.se()), {"Outcome": result._depvar}
        facts |= {"Fixed effects": result._fixef} if result._fixef else {}
        rows = result._N
    elif package == "linearmodels" and hasattr(result, "std_errors"):
        pair, rows = (result.params, result.std_errors), result.nobs
        facts = {
            "Outcome": result.model.dependent.vars[0]
            if hasattr(result, "entity_info")
            else result.model.dependent.cols[0]
        }
        if hasattr(result, "entity_info"):
            facts["Units"] = f"{int(result.entity_info['total']):,}"
        if hasattr(result, "included_effects"):
            facts["Unit effects"] = "fixed" if "Entity" in result.included_effects else "none"
            facts["Period effects"] = "yes" if "Time" in result.included_effects else "no"
    elif package == "statsmodels" and hasattr(result, "bse"):
        names = getattr(result.params, "index", result.model.exog_names)
        pair = pd.Series(result.params, names), pd.Series(result.bse, names)
        rows, facts = result.nobs, {"Outcome": result.model.endog_names}
    else:
        return None
    facts |= {"Estimator": kind, "Observations": f"{int(rows):,}"}
    return Result(pd.concat(pair, axis=1), {name: str(text) for name, text in facts.items()})
