import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_adaptive_copula as pac
from measuring import errors
from plain_models import stored_truth
from support import run

rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.integers(20, 60, 80), "urban": rng.random(80) < 0.5})
Y = pd.Series(rng.random(80) < 0.4)
BETA = np.array([0.02, -0.5])
LINE = -0.3 + X.to_numpy(float) @ BETA


def logp_of(model, name, **point):
    point = model.initial_point() | {"intercept": -0.3, "beta": BETA} | point
    return model.compile_logp([model[name]], mode="FAST_COMPILE")(point)


def test_priors_have_the_papers_densities():
    build = pac.models.logistic_regression
    assert logp_of(build(X, Y), "beta") == pytest.approx(stats.norm.logpdf(BETA, 0, 1000).sum())
    laplace = logp_of(build(X, Y, "laplace"), "beta", beta_tau_log__=np.log(2))
    assert laplace == pytest.approx(stats.laplace.logpdf(BETA, 0, 2).sum())
    mixture = logp_of(build(X, Y, "mixture"), "beta", beta_omega_interval__=special.logit(0.8))
    assert mixture == pytest.approx(
        np.log(stats.norm.pdf(BETA[:, None], 0, [0.1, 100]) @ [0.8, 0.2]).sum()
    )


def test_priors_can_be_used_twice_in_one_model():
    with pm.Model() as model:
        for name in "ab":
            pac.priors.laplace(name, shape=2)
    assert [v.name for v in model.free_RVs] == ["a_tau", "a", "b_tau", "b"]


@pytest.mark.parametrize("q", [0.1, 0.75])
def test_quantile_likelihood_is_the_papers(q):
    y = np.linspace(-2, 2, 80)
    u = (y - LINE) / 0.7
    expected = np.sum(np.log(q * (1 - q) / 0.7) - (np.abs(u) + (2 * q - 1) * u) / 2)
    found = logp_of(pac.models.quantile_regression(X, y, q), "y", sigma_log__=np.log(0.7))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
def test_quantile_regression_agrees_with_nuts(quantile):
    idata = run(pac.models.quantile_regression(*pac.datasets.load_cps1988(), quantile), draws=8000)
    assert max(errors(idata, stored_truth(f"cps-{quantile}"))) < 0.1
    if quantile == 0.1:
        assert pac.efficiency_table({"": idata})["if_median"].item() < 3.6


@pytest.mark.parametrize("build", [pac.models.logistic_regression, pac.models.quantile_regression])
def test_regressions_predict_and_cross_validate(build):
    with build(
        X, Y if build is pac.models.logistic_regression else LINE + np.sin(LINE * 99)
    ) as model:
        idata = run(model, draws=300)
        assert idata.posterior["covariate"].values.tolist() == ["age", "urban"]
        pm.compute_log_likelihood(idata, progressbar=False)
        assert az.loo(idata, pointwise=True).pareto_k.shape == (80,)
        predicted = pm.sample_posterior_predictive(idata, progressbar=False)
        assert (
            predicted.posterior_predictive["y"].dims
            == predicted.observed_data["y"].expand_dims(["chain", "draw"]).dims
        )
        pm.set_data({"X": X.to_numpy(float)[:7]})
        new = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
        assert new.predictions["y"].shape == (2, 300, 7)


@pytest.mark.parametrize(
    ("covariates", "response", "message"),
    [
        (X.assign(age=X["age"].where(X.index != 3)), Y, "'age' of `X` has 1 missing"),
        (
            X.assign(age=X["age"].astype("Int64").where(X.index != 3)),
            Y,
            "'age' of `X` has 1 missing",
        ),
        (X.assign(age=X["age"] / (X.index != 3)), Y, "'age' of `X` is infinite"),
        (X.assign(town="Leeds"), Y, "'town' of `X` is not numeric"),
        (X.assign(one=1), Y, "'one' of `X` is constant"),
        (X[["age", "age"]], Y, "two columns named 'age'"),
        (X[:0], Y[:0], "empty"),
        (np.ones((80, 2, 2)), Y, "one or two dimensions"),
        (X, Y[1:], "80 rows and `y` has 79"),
        (X, Y + 1, "must be binary"),
        (X, Y.map({True: "yes", False: "no"}), "must be binary"),
        (X, [None, *Y[1:]], "`y` has 1 missing"),
        (X, Y[::-1], "different orders"),
    ],
)
def test_bad_data_are_named(covariates, response, message):
    with pytest.raises(ValueError, match=message):
        pac.models.logistic_regression(covariates, response)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`prior`"):
        pac.models.logistic_regression(X, Y, "lasso")
    with pytest.raises(ValueError, match="`quantile`"):
        pac.models.quantile_regression(X, LINE, 10)
    with pytest.raises(ValueError, match="`groups` has 1 missing"):
        pac.models.probit_random_effects(X, Y, [None, *range(79)])


@pytest.mark.parametrize("covariates", [X.to_numpy(), X.to_numpy(int).tolist(), X.convert_dtypes()])
def test_arrays_lists_and_nullable_types_give_the_same_model(covariates):
    found = logp_of(pac.models.logistic_regression(covariates, Y.tolist()), "y")
    assert found == pytest.approx(stats.bernoulli.logpmf(Y, special.expit(LINE)).sum())


def test_bundled_data_have_their_sizes():
    shapes = {"mroz": (753, 11), "hmda": (2380, 15), "cps1988": (5127, 22), "verbagg": (7584, 6)}
    assert {name: getattr(pac.datasets, f"load_{name}")()[0].shape for name in shapes} == shapes
    assert pac.datasets.simulate_pap_smear()[2].value_counts().tolist() == [32] * 79
