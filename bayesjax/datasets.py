"""Example data: `bayesjax.datasets.load("wagepan")`."""

from bayesjax.data.examples import load

__all__ = ["load"]
