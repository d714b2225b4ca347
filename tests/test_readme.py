"""The README's headline figures are those of the manual's tables."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def rows(page):
    lines = (ROOT / page).read_text(encoding="utf-8").replace("*", "").splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line[:2] == "| "]


def numbers(text):
    return [float(own.replace(",", "")) for own in re.findall(r"-?\d[\d,]*\.?\d*", text)]


def table(page, heading):
    """The numbers in the rows from a heading up to the next one, by row label and column."""
    found = rows(page)
    start = next(place for place, row in enumerate(found) if heading in " | ".join(row))
    below = {}
    for label, *cells in found[start + 1 :]:
        if len(cells) + 1 != len(found[start]):
            break
        below.setdefault(label, [numbers(cell) for cell in cells])
    return below


def test_the_headline_figures_equal_their_sources():
    speed, accuracy = "docs/performance.md", "docs/accuracy.md"
    panels = list(table(speed, "`auto`: draws per chain").values())[:14]
    by_hand = list(table(speed, "PyMC with nutpie").values())[:3]
    ours, peers = [row[2][0] for row in by_hand], [max(row[0] + row[1]) for row in by_hand]
    *scores, mean = list(table(accuracy, "log score over the heteroskedastic").values())[:15]
    paper, others = table(speed, "| draws per chain"), table(speed, "peak MB | ESS per CPU second")
    signs = table(speed, "accepted draws of the monetary VAR")["sign restrictions"]
    *seasonal, seasonal_mean = list(table(accuracy, "loss over AutoETS's").values())[:6]
    grids = list(table("docs/calibration.md", "panels of each").values())[:5]
    expected = [
        [max(row[2][0] for row in panels)],
        [min(ours), max(ours), min(peers), max(peers)],
        [*mean[0], sum(row[0][0] > 0 for row in scores)],
        [round(100 * (1 - mean[2][0])), sum(row[2][0] < 1 for row in scores)],
        [round(100 * (1 - seasonal_mean[1][0])), sum(row[1][0] < 1 for row in seasonal)],
        [round(sum(row[2][0] for row in grids) / len(grids), 2)],
        paper["bayesjax, default priors (K = 20)"][4] + paper["Algorithm 4.1 in Numba (K = 50)"][4],
        others["rho on Produc: bayesjax"][3] + others["rho on Produc: spmixw"][3],
        [signs[0][1], signs[1][1]],
    ]
    headlines = list(table("README.md", "bayesjax | beside").values())[: len(expected)]
    assert [ours + theirs for ours, theirs in headlines] == expected
