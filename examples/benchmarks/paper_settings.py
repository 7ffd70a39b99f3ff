"""The samplers, schedules and published figures of Silva, Kohn, Giordani and Mun (2008)."""

from functools import partial
from pathlib import Path

import pandas as pd

import pymc_adaptive_copula as pac

_FIGURES = pd.read_csv(Path(__file__).parent / "paper_figures.csv", index_col=[0, 1, 2])
PAPER = _FIGURES.to_dict("index")

SAMPLERS = {
    "RWM": partial(pac.AdaptiveRWM, components=2),
    "RWM3C": pac.AdaptiveRWM,
    "IMH-MN": pac.MixtureIMH,
    "IMH-TCT": pac.TCopulaIMH,
    "IMH-TCT-A": partial(pac.TCopulaIMH, antithetic=True),
}

# fmt: off
_SPARSE = [50, 100, 150, 200, 300, 500, 700, 1000, 2000, 5000, 10_000, 20_000, 30_000, 50_000,
           75_000, 100_000]
_DENSE = [100, 150, 200, 300, 500, 700, 1000, 2000, 3000, 5000, 7500, 10_000, 15_000, 20_000,
          30_000, 50_000, 75_000, 100_000, 150_000]
_PAP = [20, 50, 150, *range(100, 1501, 100), *range(2000, 5001, 500), *range(6000, 10_001, 1000)]
# fmt: on

# Updates, the end of stage one, the preliminary walk, burn-in and the total length.
_INDEPENDENCE = {
    ("mroz", "normal"): (_SPARSE, 3000, 0, 75_000, 100_000),
    ("mroz", "laplace"): (_SPARSE, 3000, 0, 100_000, 150_000),
    ("mroz", "mixture"): (_DENSE, 100_000, 0, 150_000, 200_000),
    ("hmda", "normal"): (_SPARSE, 5000, 0, 75_000, 100_000),
    ("hmda", "laplace"): (_SPARSE, 5000, 0, 100_000, 150_000),
    ("hmda", "mixture"): (
        [*_DENSE, *range(125_000, 250_001, 25_000), 300_000],
        100_000,
        0,
        300_000,
        400_000,
    ),
    ("cps", "normal"): (_DENSE, 3000, 20_000, 150_000, 200_000),
    ("cps", "laplace"): (_DENSE, 3000, 20_000, 150_000, 200_000),
    ("cps", "mixture"): (
        [*_DENSE, *range(125_000, 400_001, 25_000)],
        200_000,
        100_000,
        400_000,
        500_000,
    ),
    **{
        ("pap", prior): (_PAP, 5000, 2000, 10_000, 20_000)
        for prior in ("normal", "laplace", "mixture")
    },
}
# Burn-in and the total length. The paper gives none for Mroz, which takes HMDA's.
_WALKS = {
    "mroz": (300_000, 500_000),
    "hmda": (300_000, 500_000),
    "cps": (500_000, 1_000_000),
    "pap": (30_000, 50_000),
}


def schedule_of(data: str, prior: str, sampler: str) -> tuple[pac.PaperPolicy, int, int]:
    """Return the policy, the tuning iterations and the kept draws. Verbagg takes Pap's."""
    data = "pap" if data == "verbagg" else data
    if sampler.startswith("RWM"):
        tune, total = (
            (1_000_000, 1_500_000) if (data, prior) == ("cps", "mixture") else _WALKS[data]
        )
        return pac.PaperPolicy(), tune, total - tune
    updates, stage_one, walk, tune, total = _INDEPENDENCE[data, prior]
    return pac.PaperPolicy(updates, stage_one, walk), tune, total - tune
