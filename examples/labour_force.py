"""Fits the paper's labour force model, and prints ArviZ's summary."""

import arviz as az
import pymc as pm

import pymc_adaptive_copula as pac

if __name__ == "__main__":
    with pac.models.logistic_regression(*pac.datasets.load_mroz()):
        idata = pm.sample(step=pac.TCopulaIMH(), chains=4, random_seed=1)
    print(az.summary(idata, round_to=4))
