"""The public `sample`."""

import logging
import os
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.model import modelcontext
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import get_random_generator

from .._arrays import Array
from .._blas import single_threaded_blas
from .._checks import check_choice, check_count
from .._steps.base import AdaptiveStep
from .._steps.methods import TCopulaIMH
from .._target.target import Target
from .checkpoint import Checkpoint
from .identity import begin_or_verify, recipe_settings
from .recorder import Recorder
from .runner import Job, Runner
from .schedule import run_chains
from .workforce import Cargo, Workforce

_log = logging.getLogger("pymc")


def sample(
    draws: int = 1000,
    *,
    step: AdaptiveStep | None = None,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: int | Sequence[int] | np.random.Generator | None = None,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    executor: Executor | None = None,
    shared_tuning: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    initvals: dict[Any, Any] | Sequence[dict[Any, Any] | None] | None = None,
    var_names: Sequence[str] | None = None,
    idata_kwargs: dict[str, Any] | None = None,
    model: Any = None,
) -> Any:
    """Sample a model's posterior, like `pymc.sample` without its Python loop over draws.

    For one seed, the draws are those of ``pm.sample(step=step)``, whatever `cores`, `executor`
    and `checkpoint` are. Ctrl-C returns the draws so far.

    Parameters
    ----------
    draws, tune : int
        Kept and discarded draws per chain.
    step : TCopulaIMH, MixtureIMH or AdaptiveRWM, optional
        A step on all of the model's variables. The default is ``TCopulaIMH()``.
    chains : int
        The number of chains.
    cores : int, optional
        How many cores to use; by default all, up to four. They need not match `chains`.
    random_seed : int or Generator, optional
        Fixes the draws.
    progressbar : bool
        Whether to show progress.
    compute_convergence_checks : bool
        Whether to warn of a high R-hat or a low effective sample size.
    executor : concurrent.futures.Executor, optional
        Makes every evaluation of the log density, in place of `cores`. It is left open.
    shared_tuning : bool
        Tune once for all chains. That saves evaluations, but R-hat can then no longer reveal a
        mode that tuning missed.
    checkpoint : path-like, optional
        A file to save to as the run goes. If it exists, the run resumes from it.
    initvals : dict or list of dict, optional
        Starting values, for all chains or for each.
    var_names : list of str, optional
        The variables to record; by default all.
    idata_kwargs : dict, optional
        Any of `coords`, `dims`, `include_transformed` and `log_likelihood`, as in PyMC.
    model : Model, optional
        By default the step's model, or the model in context.

    Returns
    -------
    DataTree or InferenceData
        Whichever `pymc.sample` returns.
    """
    draws, tune = check_count("draws", draws, 1), check_count("tune", tune, 0)
    chains = check_count("chains", chains, 1)
    cores = min(_usable_cores(), 4) if cores is None else check_count("cores", cores, 1)
    _check_executor(executor)
    idata_kwargs = dict(idata_kwargs or {})
    for key in idata_kwargs:
        check_choice(
            "idata_kwargs", key, ("coords", "dims", "include_transformed", "log_likelihood")
        )
    step = _whole_model_step(step, model)
    target, recipe = step._target, step._recipe

    with ExitStack() as stack:
        saved, entropy = None, None
        if checkpoint is not None:
            saved = stack.enter_context(closing(Checkpoint(Path(checkpoint).expanduser())))
            if random_seed is None:
                entropy = (saved.identity or {}).get("entropy") or np.random.SeedSequence().entropy
        # This is how pm.sample makes its generators, so both routes draw alike.
        rngs = get_random_generator(entropy or random_seed).spawn(chains)
        seeds = [int(rng.integers(2**30)) for rng in rngs]
        points = _initial_points(target, initvals, seeds)
        layout = target.layout(points[0])
        starts = np.array([layout.flatten(point) for point in points])
        snapshot = target.snapshot(layout)
        transformed = idata_kwargs.get("include_transformed", False)
        recorder = Recorder(target, starts[0], layout, var_names, transformed)
        recorder.reserve(chains, draws, step._stat_types)

        began = time.perf_counter()
        stack.enter_context(single_threaded_blas)
        tuners = 1 if shared_tuning else chains
        workforce = Workforce(Cargo(snapshot, recorder.evaluator), executor, cores, chains)
        job = Job(snapshot, tune, draws, stack.enter_context(workforce), recorder, saved)
        runners = [Runner(job, index, rng) for index, rng in enumerate(rngs)]
        if saved is not None:
            settings = {"step": step.name, "chains": chains, "tune": tune}
            settings |= {"random_seed": seeds, "shared_tuning": bool(shared_tuning)}
            settings |= recipe_settings(recipe, layout)
            begin_or_verify(saved, target.model, layout, starts, settings, entropy, job.log_density)
        try:
            for runner, start in zip(runners, starts):
                runner.resume()
                if runner.chain is None and runner.index < tuners:
                    runner.chain = step._start_chain(runner.density, start)
            run_chains(job, runners, bool(progressbar))
        except KeyboardInterrupt:
            workforce.stop.set()
            if not any(recorder.lengths):
                raise
            _log.warning("Sampling was interrupted. These are the draws so far.")

    idata = recorder.results(tune, time.perf_counter() - began, idata_kwargs)
    sampled = {variable.name for variable in target.model.free_RVs}
    if compute_convergence_checks and sampled & set(idata.posterior.data_vars):
        log_warnings(run_convergence_checks(idata, target.model))
    return idata


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _check_executor(executor: Any) -> None:
    if hasattr(executor, "get_executor"):
        raise TypeError("`executor` must be `client.get_executor()`, not the Dask client itself.")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")


def _whole_model_step(step: Any, model: Any) -> AdaptiveStep:
    if isinstance(step, list | tuple) and len(step) == 1:
        (step,) = step
    if step is not None and not isinstance(step, AdaptiveStep):
        raise TypeError(
            f"`step` must be one instance of TCopulaIMH, MixtureIMH or AdaptiveRWM, not {step!r}. "
            "Use pm.sample for other steps, or for several."
        )
    model = modelcontext(model) if step is None or model is not None else step._target.model
    if step is not None and step._target.model is not model:
        raise ValueError("`step` was built for another model.")
    if not model.value_vars:
        raise ValueError("The model has no free variables to sample.")
    if model.discrete_value_vars:
        names = ", ".join(repr(model.values_to_rvs[v].name) for v in model.discrete_value_vars)
        raise ValueError(
            f"{names} is discrete, and pac.sample takes continuous models only. Use "
            "`pm.sample(step=pac.TCopulaIMH(vars=model.continuous_value_vars))`."
        )
    step = step or TCopulaIMH(model=model)
    if left_out := [variable.name for variable in model.value_vars if variable not in step.vars]:
        raise ValueError(
            f"`step` leaves out {', '.join(map(repr, left_out))}. Use pm.sample, which gives the "
            "other variables a step of their own."
        )
    return step


def _initial_points(target: Target, initvals: Any, seeds: list[int]) -> list[dict[str, Array]]:
    if initvals is None:
        return [target.initial_point(seed) for seed in seeds]
    functions = make_initial_point_fns_per_chain(
        model=target.model, overrides=initvals, chains=len(seeds)
    )
    return [function(seed) for function, seed in zip(functions, seeds)]
