"""A switch that was picked for the caller."""

from typing import Any, NamedTuple

from bayesjax.panel.priors import Priors

Options = dict[str, Any]


class Choice(NamedTuple):
    """The switch, its value and the reason."""

    name: str
    value: Any
    reason: str

    def told_by(self, chooser: str) -> str:
        """A sentence for the printed model."""
        value = repr(self.value)
        if isinstance(self.value, Priors):
            settings = (
                f"{name}={getattr(self.value, name)!r}"
                for name in ("components", "shrinkage")
                if getattr(self.value, name)
            )
            value = f"Priors({', '.join(settings)})"
        return f"{chooser} picked {self.name}={value}: {self.reason}."
