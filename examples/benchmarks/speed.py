"""Effective draws per second on one core, beside nutpie, PyMC's NUTS and DEMetropolisZ."""

import argparse
import resource
import sys
from functools import partial

import pandas as pd

import measuring
import plain_models

MODELS = {
    **{
        f"{data}-{prior}": partial(plain_models.logistic, data, prior)
        for data in ("mroz", "hmda")
        for prior in ("normal", "laplace")
    },
    "cps-0.1": plain_models.cps_quantile,
    "cps-0.1 as a Potential": partial(plain_models.cps_quantile, potential=True),
    "poisson": partial(plain_models.simulated, "poisson"),
    "student-t": partial(plain_models.simulated, "student"),
}


def one_row(model: str, sampler: str, seconds: float) -> dict:
    """Measure one sampler on one model. Peak memory is the whole process's."""
    row = measuring.measure(MODELS[model](), sampler, ess=20_000, seconds=seconds, repeats=10)
    truth = plain_models.stored_truth(model.split()[0])
    row["mean_error"], row["sd_error"] = measuring.errors(row.pop("idata"), truth)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row["peak_mb"] = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return {"model": model, "sampler": sampler} | row


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument(
        "--samplers", nargs="+", choices=measuring.SAMPLERS, default=list(measuring.SAMPLERS)
    )
    parser.add_argument("--seconds", type=float, default=60, help="rough limit on one run")
    arguments = parser.parse_args()
    rows = []
    for model in arguments.models:
        for sampler in arguments.samplers:
            rows.append(measuring.on_one_core(one_row, model, sampler, arguments.seconds))
            measuring.print_row(rows[-1])
    table = pd.DataFrame(rows)
    peer = table[table["sampler"] == "nutpie low-rank"].set_index("model")["ess_per_s"]
    table.insert(5, "ratio", table["ess_per_s"] / table["model"].map(peer))
    measuring.report(table, "speed")


if __name__ == "__main__":
    main()
