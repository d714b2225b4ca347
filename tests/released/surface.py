"""All that a program can rely on: public names, arguments and command-line flags.

    python -m tests.released.surface > tests/released/COMMIT.json

records a release. Never edit or regenerate an earlier one.
"""

import argparse
import importlib
import inspect
import json

import bayesjax as bj
from bayesjax.cli import _parser

# Results that users get from calls, whose classes no `__all__` lists.
RESULTS = {
    "Mode": lambda: importlib.import_module("bayesjax.results.model").Mode,
    "Simulation": lambda: type(bj.panel.simulate("skewed", 3)),
    "spatial.Simulation": lambda: type(bj.spatial.simulate(n_units=9)),
}


def signature(value):
    """[name, kind, default] for each argument; None for what is not called."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def members(name, kind):
    own = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    inherited = {
        member
        for base in (dict, tuple, Exception)
        if issubclass(kind, base)
        for member in dir(base)
    }
    public = sorted(member for member in own - inherited if not member.startswith("_"))
    return {f"{name}.{member}": signature(getattr(kind, member, None)) for member in public}


def names(module=bj):
    found = {}
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        # Fits and forecasts come from models, and are not constructed.
        found[name] = None if short.endswith(("Fit", "Forecast")) else signature(value)
        if inspect.ismodule(value):
            found |= names(value)
        elif inspect.isclass(value):
            found |= members(name, value)
        elif isinstance(value, dict):
            found |= {f"{name}[{key}] = {item}": None for key, item in value.items()}
    return found


def flags(parser, command="bayesjax"):
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                found |= flags(own, f"{command} {name}")
            continue
        for flag in action.option_strings or [action.metavar]:
            found[f"{command} {flag}"] = {
                "values": action.nargs,
                "type": getattr(action.type, "__name__", "str").lstrip("_"),
                "choices": action.choices,
                "required": action.required,
                "default": None if action.default is argparse.SUPPRESS else str(action.default),
            }
    return found


def surface():
    found = names()
    for name, kind in RESULTS.items():
        found |= members(name, kind())
    return {"names": found, "flags": flags(_parser())}


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n}"
        for part, rows in surface().items()
    ]
    print("{" + ",\n".join(parts) + "}")
