import platform
import re

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from pymc_adaptive_copula._target import program
from pymc_adaptive_copula._target.evaluators import FusedEvaluator
from pymc_adaptive_copula._target.row_kernel import compiled_kernel
from pymc_adaptive_copula._target.target import Target
from support import build_regression, regression

rng = np.random.default_rng(0)
X, GROUPS = rng.normal(size=(1101, 3)), rng.integers(5, size=1101)
REAL, COUNTS = rng.normal(size=1101), rng.poisson(2, 1101)

LIKELIHOODS = {
    "logit": lambda line, s: pm.Bernoulli("y", logit_p=line, observed=REAL > 0),
    "probit": lambda line, s: pm.Potential("y", pm.logcdf(pm.Normal.dist(), np.sign(REAL) * line)),
    "poisson with effects": lambda line, s: pm.Poisson(
        "y", pt.exp(line + pm.Normal("effect", 0, s, shape=5)[GROUPS]), observed=COUNTS
    ),
    "student": lambda line, s: pm.StudentT("y", nu=s + 1, mu=line, sigma=s, observed=REAL),
    "scale that can be negative": lambda line, s: pm.Normal("y", 0, 3 + line, observed=REAL),
}


def evaluator_of(model):
    target = Target(model)
    layout = target.layout(model.initial_point())
    return target.snapshot(layout).logp, layout


def assert_matches_pymc(model, evaluator, layout):
    rows = rng.normal(size=(23, layout.size)) * np.geomspace(0.01, 5, 23)[:, None]
    rows[-1, 0] = np.nan
    logp = model.compile_logp(mode=Mode("py", "fast_run").excluding("fusion", "cxx_only"))
    with np.errstate(all="ignore"):
        expected = np.array([logp(layout.split(row)) for row in rows])
    found = evaluator(rows)[:, 0]
    np.testing.assert_allclose(found[:-1], expected[:-1], rtol=1e-12)
    assert not found[-1] > -np.inf
    np.testing.assert_array_equal(found, [evaluator(row[None])[0, 0] for row in rows])


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_fused_density_is_the_models_own_whatever_the_batch(name):
    with pm.Model() as model:
        line = pm.Normal("a") + X @ pm.Normal("b", shape=3)
        LIKELIHOODS[name](line, pm.HalfNormal("s"))
    evaluator, layout = evaluator_of(model)
    assert isinstance(evaluator, FusedEvaluator)
    assert_matches_pymc(model, evaluator, layout)


def test_a_fused_density_that_differs_is_replaced_by_the_plain_loop(monkeypatch):
    call = FusedEvaluator.__call__
    monkeypatch.setattr(program.FusedEvaluator, "__call__", lambda e, rows: call(e, rows) + 1e-3)
    model = build_regression()
    evaluator, layout = evaluator_of(model)
    assert not isinstance(evaluator, FusedEvaluator)
    assert_matches_pymc(model, evaluator, layout)


def test_a_model_compiles_once():
    assert evaluator_of(regression())[0] is evaluator_of(regression())[0]


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_the_row_loop_is_vectorised_and_calls_no_maths_library():
    with pm.Model() as model:
        LIKELIHOODS["logit"](pm.Normal("a") + X @ pm.Normal("b", shape=3), None)
    source, arguments = evaluator_of(model)[0].kernels[0]
    # Code that came from the disk cache cannot be inspected.
    kernel = numba.njit(compiled_kernel(source).py_func, error_model="numpy")
    kernel(np.zeros((0, 9)), *arguments)
    (assembly,) = kernel.inspect_asm().values()
    packed, scalar = (len(re.findall(rf"(add|mul)\d*{kind}d\b", assembly)) for kind in "ps")
    assert packed > 3 * scalar
    assert not re.search(r"\$_?(exp|log|log1p)\b", assembly)
