"""A program written against any release keeps working."""

import json
import re
from pathlib import Path

import pytest

import bayesjax as bj
from bayesjax.cli import _parser
from bayesjax.cli.panel_options import settle_outcomes
from tests.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))
CHANGELOG = (Path(__file__).parents[2] / "CHANGELOG.md").read_text(encoding="utf-8")
# The breaks that were meant, each with words of the changelog that give its upgrade step.
MEANT = {
    "changed the default of chains": "more than four chains",
    r"Minnesota changed the default of lambda3": "Minnesota(lambda3=100)",
    r"LongRun changed the default of variance": "`variance=0.1`",
    r"PanelModel changed the default of (effects|variances|shocks)": '`effects="mglrx"`',
    r"predetermined( changed)?$": "`predetermined=[]`",
    r"from_panel changed the default of errors": "`errors=",
    r"contrast changed the default of horizon": "`horizon=1`",
    r"(\.fit|\.backtest) changed the default of draws": "`fit(draws=1000)`",
    r"\.extend changed the default of progress": "`fit.extend` shows a progress bar only",
}


def broken_calls(released, current):
    """Each way in which a call of the released signature could now fail or mean something else."""
    if current is None:
        return ["is no longer callable"]
    places = {name: place for place, (name, *_) in enumerate(current)}
    faults = []
    for place, (name, kind, default) in enumerate(released):
        if name not in places:
            faults.append(f"lost {name}")
            continue
        _, new_kind, new_default = current[places[name]]
        if kind != "KEYWORD_ONLY" and (places[name], new_kind) != (place, kind):
            faults.append(f"moved {name}")
        if default not in (None, new_default):
            faults.append(f"changed the default of {name}")
    known = {name for name, *_ in released}
    needed = [n for n, kind, default in current if default is None and not kind.startswith("VAR")]
    return faults + [f"now needs {name}" for name in needed if name not in known]


def breaks(released, current):
    faults = [
        f"{name} is gone"
        for part in released
        for name in released[part]
        if name not in current[part]
    ]
    for name, signature in released["names"].items():
        if signature is not None and name in current["names"]:
            faults += [
                f"{name} {fault}" for fault in broken_calls(signature, current["names"][name])
            ]
    commands = {flag.rsplit(" ", 1)[0] for flag in released["flags"]}
    for flag, new in current["flags"].items():
        old = released["flags"].get(flag, new | {"required": False})
        if flag.endswith((" --y", " FILE")):  # --y is now a list, which may end in FILE: see below.
            new = new | {"values": old["values"], "default": old["default"]}
        is_narrower = new["choices"] and not set(old["choices"] or [None]) <= set(new["choices"])
        is_changed = any(old[key] != new[key] for key in ("values", "type", "default"))
        is_newly_needed = new["required"] > old["required"] and flag.rsplit(" ", 1)[0] in commands
        if is_narrower or is_changed or is_newly_needed:
            faults.append(f"{flag} changed")
    return faults


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_and_flag_still_works(release):
    named = [pattern for pattern, words in MEANT.items() if words in CHANGELOG]
    found = breaks(json.loads(release.read_text()), surface())
    assert [fault for fault in found if not any(re.search(one, fault) for one in named)] == []


@pytest.mark.parametrize("command", ["forecast", "backtest"])
@pytest.mark.parametrize(
    "line", ["a.csv --y wage --unit id", "--y wage a.csv --unit id", "--y wage --unit id a.csv"]
)
def test_the_file_may_stand_anywhere_beside_one_outcome(command, line):
    arguments = _parser().parse_args([command, *line.split()])
    settle_outcomes(arguments)
    assert (arguments.file, arguments.y, arguments.unit) == (Path("a.csv"), "wage", "id")


def test_a_break_is_seen(monkeypatch):
    def simulate(design, n_periods=6, n_units=500, *, gamma, seed=0):
        raise AssertionError

    current = surface()
    monkeypatch.setattr(bj.panel, "compare", simulate)
    monkeypatch.delattr(bj.panel.Forecast, "plot_pit")
    changed = surface()
    changed["names"]["bayesjax.panel.simulate"] = changed["names"]["bayesjax.panel.compare"]
    changed["flags"]["bayesjax forecast --lags"]["required"] = True
    del changed["flags"]["bayesjax demo -o"]
    faults = "\n".join(breaks(current, changed))
    for expected in (
        "plot_pit is gone",
        "compare lost actual",
        "simulate moved n_units",
        "simulate moved seed",
        "simulate changed the default of n_units",
        "simulate now needs gamma",
        "--lags changed",
        "demo -o is gone",
    ):
        assert expected in faults
