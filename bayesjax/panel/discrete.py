"""The families of discrete outcomes, as users choose them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

from bayesjax.errors import check_choice, check_flag

LINKS = ("logit", "probit")


@dataclass(frozen=True)
class Binary:
    """An outcome with two values, of which the later has probability F(index).

    Args:
        link: "logit" or "probit", which gives F.
    """

    link: Literal["logit", "probit"] = "logit"

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS)


@dataclass(frozen=True)
class Ordinal:
    """Ordered categories, with P(y <= k) = F(cutpoint k - index). The first cut point is zero.

    Args:
        link: "logit" or "probit", which gives F.
    """

    link: Literal["logit", "probit"] = "logit"

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS)


@dataclass(frozen=True)
class Count:
    """Whole numbers from zero up, whose mean is the exposure times exp(index).

    Args:
        exposure: The column of a positive size, such as a population, in the outcome's own period.
        dispersion: Whether counts are negative binomial, with a learned size. Otherwise they are
            Poisson.
        zeros: Whether some zeros come from elsewhere, with a learned probability.
    """

    exposure: Hashable = None
    dispersion: bool = True
    zeros: bool = False

    def __post_init__(self) -> None:
        check_flag("dispersion", self.dispersion)
        check_flag("zeros", self.zeros)
        if not isinstance(self.exposure, Hashable):
            raise ValueError(
                f"exposure must name a column, not be a {type(self.exposure).__name__}."
            )


FAMILIES = {"binary": Binary, "ordinal": Ordinal, "count": Count}
Family = Binary | Ordinal | Count
FamilyChoice = Family | Literal["binary", "ordinal", "count"] | None


def as_family(choice: Any) -> Family | None:
    """A name stands for that family's defaults."""
    if choice is None or isinstance(choice, Family):
        return choice
    check_choice("family", choice, FAMILIES)
    return FAMILIES[choice]()
