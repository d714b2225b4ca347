"""Each paper's published figures beside ours, from the authors' data in BAYESJAX_DATA.

docs/published.md says where the data can be had, and how the folder is laid out.
"""

import argparse
from collections.abc import Iterator

import pandas as pd

import bayesjax as bj
from benchmarks import harness
from tests.designs import paper_models

Row = tuple[str, float, float]  # what, theirs, ours

# NP-R's LPS x N less the oracle's, and the oracle's own, in Table 5.2 of Liu (2018).
LIU = {
    "degenerate": (-4, -725),
    "skewed": (-0.3, -798),
    "fat-tail": (-1, -804),
    "bimodal": (-6, -766),
}
# The maximum-likelihood estimate and the posterior mean, in the baseline model.
FISCAL = {
    "rho[TB]": (0.603, 0.569),
    "rho[EB]": (0.271, 0.247),
    "beta[tb_a]": (-1.259, -1.294),
    "beta[eb_a]": (0.942, 1.037),
}
INDUSTRIES = 62
SHARE = 0.2401  # of a tax plan that is unexpected, on average over the authors' styles


def panel(panels: int) -> Iterator[Row]:
    for design, (gap, oracle) in LIU.items():
        rows = bj.panel.study(design, ["NP-R"]).run(panels, progress=False)
        scores = rows.groupby("predictor")["lps_n"].mean()
        yield f"{design}: oracle's LPS x N", oracle, scores["Oracle"]
        yield f"{design}: NP-R less the oracle", gap, scores["NP-R"] - scores["Oracle"]


def spatial() -> Iterator[Row]:
    if not (folder := harness.data_file("spatial/fiscal")):
        return
    model = paper_models.fiscal(folder)
    estimates, fit = model.mle("two-step").params, model.fit(5000, progress=False)
    for name, (estimate, mean) in FISCAL.items():
        unit, short = (INDUSTRIES, name[5:-1]) if name.startswith("beta") else (1, name)
        yield f"{short}: two-step estimate", estimate, estimates[short] / unit
        yield f"{short}: posterior mean", mean, fit.summary()["mean"][name] / unit
    industries = pd.read_csv(folder / "industries.csv", index_col=0)
    plan = {"tb_u": SHARE, "tb_a": 1 - SHARE, "tb_f": 1 - SHARE}
    effects = fit.network_effects("TB", industries["omega_TB"], industries["weight_TB"], plan)
    for kind, theirs in {"total": -1.397, "direct": -1.017, "network": -0.380}.items():
        yield f"tax plan: {kind} effect", theirs, effects[kind].mean().item()


def svar() -> Iterator[Row]:
    if path := harness.data_file("svar/bh2015_labor.csv"):
        data = bj.read_table(path)
        prior = paper_models.labour(data, long_run=False).fit(1000, progress=False).prior
        yield (
            "labour: prior P(demand elasticity < -2.2)",
            0.05,
            (prior["beta"] < -2.2).mean().item(),
        )
        yield "labour: prior P(supply elasticity < 0.1)", 0.05, (prior["alpha"] < 0.1).mean().item()
        medians = paper_models.labour(data).fit(5000, progress=False).summary()["50%"]
        yield "labour: median demand elasticity (quadrature)", -1.091, medians["beta"]
        yield "labour: median supply elasticity (quadrature)", 0.150, medians["alpha"]
    if path := harness.data_file("svar/bh2019_oil.csv"):
        medians = paper_models.oil(bj.read_table(path)).fit(1000, progress=False).summary()["50%"]
        yield "oil: median supply elasticity", 0.15, medians["a_qp"]
        yield "oil: median demand elasticity", -0.35, medians["b_qp"]


def trends() -> Iterator[Row]:
    if not (folder := harness.data_file("trends")):
        return

    def fitted(name: str, reference: int, prior: object) -> bj.trends.TrendsFit:
        tables = (bj.read_table(folder / f"{name}_{part}.csv") for part in ("estimates", "cov"))
        return bj.ParallelTrendsModel(*tables, reference, prior).fit(method="empirical-bayes")

    women = fitted("lw_female", -2, bj.trends.RandomWalk()).hyperparameters
    yield "Lovenheim and Willen, women: drift", -0.24, women["drift"]
    yield "Lovenheim and Willen, women: scale", 0.61, women["scale"]
    profits = fitted("bc_profits", 2008, bj.trends.AR1(0.766, 0.063)).effects()
    yield "Benzarti and Carloni: effect in 2009", 0.148, profits["mean"][2009]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=50, help="per design; the paper has 1,000")
    for paper, rows in {
        "Liu (2018)": panel(parser.parse_args().panels),
        "Briganti, Favero and Karamysheva (2021)": spatial(),
        "Baumeister and Hamilton (2015, 2019)": svar(),
        "Kwon and Roth (2024)": trends(),
    }.items():
        table = pd.DataFrame(rows, columns=["figure", "theirs", "ours"]).set_index("figure")
        print(f"{paper}\n{table.round(3).rename_axis(None).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
