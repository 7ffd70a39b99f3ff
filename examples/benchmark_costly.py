"""Black boxes: evaluations beside emcee and nautilus, many workers, and the evidence."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

import measuring
import ode_model
import plain_models
import pymc_adaptive_copula as pac

WANTED_ESS = 10_000
_X, _Y = (part.to_numpy(float) for part in pac.datasets.load_mroz())


def mroz_log_likelihood(theta: np.ndarray) -> float:
    """Return the labour force model's log likelihood, with no gradient."""
    return float(special.log_expit((2 * _Y - 1) * (theta[0] + _X @ theta[1:])).sum())


def sleeping_log_likelihood(theta: np.ndarray) -> float:
    """Simulate a cost of 20 ms."""
    time.sleep(0.02)
    return mroz_log_likelihood(theta)


class Problem:
    """A likelihood that counts its calls, with normal priors and a known posterior."""

    def __init__(self, name: str, function: Callable[[np.ndarray], float]) -> None:
        self.function, self.calls = function, 0
        if name == "ode":
            self.prior = stats.norm(ode_model.PRIOR_MEANS, ode_model.PRIOR_SDS)
            self.mean, self.sd = ode_model.quadrature_truth()["log_theta"]
        else:
            self.prior = stats.norm(np.zeros(12), 1000.0)
            parts = plain_models.stored_truth("mroz-normal").values()
            self.mean, self.sd = (np.hstack(moments) for moments in zip(*parts))

    def __call__(self, theta: np.ndarray) -> float:
        """Return the log likelihood."""
        self.calls += 1
        return self.function(theta)

    def log_posterior(self, theta: np.ndarray) -> float:
        """Add the prior, less its constant."""
        centre, scale = self.prior.args
        return self(theta) - 0.5 * float((((theta - centre) / scale) ** 2).sum())

    def model(self) -> pm.Model:
        """Wrap it for PyMC."""
        with pm.Model() as model:
            pm.Potential("fit", ode_model.BlackBox(self)(pm.Normal("theta", *self.prior.args)))
        return model


def with_copula(problem: Problem, shared: bool) -> tuple[float, float]:
    """Start at PyMC's initial point. Return the ESS, and the evaluations before any draw."""
    options = {"cores": 1, "random_seed": 1, "shared_tuning": shared} | measuring.QUIET
    idata = pac.sample(5000, model=problem.model(), **options)
    return measuring.worst_ess(idata), float(idata.sample_stats["evaluations"][:, 0].sum())


def with_emcee(problem: Problem) -> tuple[float, float]:
    """Use differential evolution moves, with the favour of a start inside the posterior."""
    import emcee

    rng, dim, burn_in = np.random.RandomState(1), len(problem.mean), 500
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DESnookerMove(), 0.2)]
    sampler = emcee.EnsembleSampler(32, dim, problem.log_posterior, moves=moves)
    start = problem.mean + 0.1 * problem.sd * rng.standard_normal((32, dim))
    sampler.run_mcmc(emcee.State(start, random_state=rng.get_state()), burn_in + 400 * dim)
    draws = xr.Dataset({"theta": (("draw", "chain", "k"), sampler.get_chain(discard=burn_in))})
    return measuring.worst_ess(draws.transpose("chain", "draw", "k")), 32 * burn_in


def with_nautilus(problem: Problem) -> tuple[float, float]:
    """Explore a box of 8 SDs either side of the true mean, also a favour. Its ESS is Kish's."""
    import nautilus

    def from_cube(unit: np.ndarray) -> np.ndarray:
        return problem.mean + 16 * problem.sd * (unit - 0.5)

    sampler = nautilus.Sampler(from_cube, problem.log_posterior, len(problem.mean), seed=1)
    sampler.run(n_eff=WANTED_ESS)
    # It cannot stop before it has explored, so none of its cost scales with the ESS.
    return float(sampler.n_eff), problem.calls


def evaluations() -> list[dict]:
    """Count evaluations to an ESS of 10,000: the start-up's, plus the rest scaled to that ESS."""
    samplers = {
        "pac.sample": lambda problem: with_copula(problem, shared=False),
        "pac.sample, shared tuning": lambda problem: with_copula(problem, shared=True),
        "emcee": with_emcee,
        "nautilus": with_nautilus,
    }
    rows = []
    for name, function in {"mroz": mroz_log_likelihood, "ode": ode_model.log_likelihood}.items():
        for sampler, run in samplers.items():
            ess, start_up = run(problem := Problem(name, function))
            needed = start_up + (problem.calls - start_up) * WANTED_ESS / ess
            rows.append(
                {
                    "model": name,
                    "sampler": sampler,
                    "made": problem.calls,
                    "ess": round(ess),
                    "needed": round(needed),
                }
            )
            print(rows[-1], flush=True)
    return rows


def workers() -> list[dict]:
    """Spread one chain, and the default four, over a process pool. Tuning and start-up count."""
    # This loads our kernels, which would otherwise count against whichever run came first.
    pac.sample(10, model=Problem("mroz", mroz_log_likelihood).model(), cores=1, **measuring.QUIET)
    model = Problem("mroz", sleeping_log_likelihood).model()
    options = {"step": pac.TCopulaIMH(model=model), "random_seed": 1} | measuring.QUIET
    rows: dict[int, dict] = {1: {"chains": 1}, 4: {"chains": 4}}
    for count in (16, 1):
        for chains, row in rows.items():
            start = time.perf_counter()
            with ProcessPoolExecutor(count) as executor:
                idata = pac.sample(executor=executor, chains=chains, **options)
            row["evaluations"] = int(idata.sample_stats["evaluations"][:, -1].sum())
            row[f"seconds_{count}"] = time.perf_counter() - start
            print(row, flush=True)
    return [row | {"speed_up": row["seconds_1"] / row["seconds_16"]} for row in rows.values()]


def evidence() -> list[dict]:
    """Compare the log evidence of default runs with the reference, over seeds."""
    rows = []
    for data in ("mroz", "hmda"):
        for prior in ("normal", "laplace", "mixture"):
            name, model = f"{data}-{prior}", plain_models.logistic(data, prior)
            seeds = range(3 if name == "hmda-mixture" else 30)
            found = [
                pac.log_evidence(pac.sample(model=model, cores=1, random_seed=s, **measuring.QUIET))
                for s in seeds
            ]
            errors = np.abs(
                [each.estimate - plain_models.stored_log_evidence(name) for each in found]
            )
            claimed = np.array([each.standard_error for each in found])
            row = {
                "posterior": name,
                "seeds": len(seeds),
                "largest_error": errors.max(),
                "median_se": np.median(claimed),
            }
            rows.append(row | {f"within_{k}_se": np.mean(errors < k * claimed) for k in (1, 2)})
    return rows


if __name__ == "__main__":
    measuring.run_parts(__doc__, evaluations, workers, evidence)
