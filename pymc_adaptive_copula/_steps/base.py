"""The adapter between PyMC's one-draw-at-a-time loop and a chain that works in blocks."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pymc.model import modelcontext
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from .._arrays import Array, Floats
from .._blas import single_threaded_blas
from .._chain import Block, Chain
from .._compat import ChainSetup
from .._target.density import ModelDensity
from .._target.layout import Layout
from .._target.target import Target
from .._transitions.state import State
from .recipe import Recipe, as_sampler_warning, parcel_of, stat_values
from .state import AdaptiveStepState, Run
from .warm_up import load_kernels

Point = dict[str, Array]


class AdaptiveStep(ChainSetup, BlockedStep):
    """The common part of the step methods."""

    default_blocked = True
    _state_class = AdaptiveStepState

    def _configure(
        self,
        recipe: Recipe,
        variables: Any,
        model: Any,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        model = modelcontext(model)
        self.vars = _continuous_value_vars(variables, model)
        self.rng = get_random_generator(rng)
        self._recipe, self._target = recipe, Target(model, compile_kwargs)
        self._names = tuple(variable.name for variable in model.value_vars)
        self._own = {variable.name: variable.dtype for variable in self.vars}
        self._begin_chain(self.rng, None)

        # Compiling now lets forked workers inherit the result.
        point = self._target.initial_point(0) | (initial_point or {})
        layout = self._target.layout(point)
        recipe.options_for(self._own_layout(layout))
        density = self._new_density(layout)
        load_kernels()

        self._stat_types = recipe.stat_types(
            density.conditional, density.groups > 0, self._target.unnormalised
        )
        shapes: dict[str, Any] = {name: (kind, []) for name, kind in self._stat_types.items()}
        self.stats_dtypes_shapes = shapes | {"warning": (SamplerWarning, None)}
        self.stats_dtypes = [self._stat_types | {"warning": SamplerWarning}]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_density": None}

    def _begin_chain(self, rng: Any, iterations: int | None) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self._iterations = iterations
        self._run: Run | None = None
        self._density: ModelDensity | None = None

    def _own_layout(self, layout: Layout) -> Layout:
        shapes = dict(zip(layout.names, layout.shapes))
        own = Layout(tuple(self._own), tuple(shapes[name] for name in self._own))
        if not own.size:
            raise ValueError(f"There is nothing to sample: {', '.join(own.names)} has no elements.")
        return own

    def _new_density(self, layout: Layout) -> ModelDensity:
        return ModelDensity(self._target.snapshot(layout), layout.columns(self._own))

    def _start_chain(self, density: ModelDensity, row: Floats) -> Chain:
        """Start a chain at a flat point of the whole model."""
        layout, point = density.snapshot.layout, row[density.columns]
        density.context = row
        with single_threaded_blas:
            logp = float(density(point[None])[0])
        if not np.isfinite(logp):
            raise self._target.bad_start(layout, row)
        return self._recipe.new_chain(
            self._own_layout(layout), State(point, logp), density.conditional
        )

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next draw and its sample stats. PyMC calls this once per iteration."""
        run = self._run
        if (
            run is None
            or not run.pending
            or (run.chain.tuning and not self.tune)
            or self._fingerprint(point) != run.expected
        ):
            run = self._refill(point)
        # This runs once per draw, so every microsecond shows.
        position, point = -run.pending, dict(point)
        run.pending -= 1
        for name, values in run.values:
            point[name] = values[position, ...]
        run.expected = self._fingerprint(point)
        stats = run.stats.copy()
        for name, column in run.stat_columns:
            stats[name] = column[position]
        return point, [stats]

    def _fingerprint(self, point: Mapping[str, Array]) -> list[bytes]:
        # Workers overwrite their arrays in place, so only values can be compared.
        try:
            return [point[name].tobytes() for name in self._names]
        except AttributeError:
            return [np.asarray(point[name]).tobytes() for name in self._names]

    def _refill(self, point: Point) -> Run:
        run = self._run
        layout = self._target.layout(point) if run is None else run.layout
        if self._density is None or self._density.snapshot.layout != layout:
            self._density = self._new_density(layout)
        density, row = self._density, layout.flatten(point)
        density.context = row
        if run is None:
            chain = self._start_chain(density, row)
            own, expected = self._own_layout(layout), self._fingerprint(point)
            run = self._run = Run(chain, layout, own, expected, density.conditional)
        elif self._fingerprint(point) != run.expected:
            run.made -= run.pending
            run.pending, run.disturbed = 0, True
            run.chain.relocate(density, row[density.columns])

        parcel = None
        if run.chain.tuning and not self.tune:
            run.chain.end_tuning(density, self.rng, run.pending)
            run.made -= run.pending
            parcel = parcel_of(run.chain, run.own_layout)
            run.proposal_id = int(parcel or 0)
        self._queue(run, run.chain.advance(density, self.rng, self._lookahead(run, density)))
        if parcel is not None:
            run.stat_columns.append(("proposal_id", [parcel, *[int(parcel)] * (run.pending - 1)]))
        return run

    def _lookahead(self, run: Run, density: ModelDensity) -> int:
        """Choose how many draws to make at once. Those beyond the chain's end would be wasted."""
        if run.disturbed:
            return 1
        costly = density.snapshot.logp.holds_gil or density.groups
        size = min(run.made // 64, 32) if costly else min(max(run.made // 8, 16), 1024)
        if self._iterations is not None and self._iterations > run.made:
            size = min(size if costly else max(size, 256), self._iterations - run.made)
        return max(size, 1)

    def _queue(self, run: Run, block: Block) -> None:
        count = len(block.draws)
        values = run.own_layout.split(block.draws.points)
        run.values = [(name, values[name].astype(dtype)) for name, dtype in self._own.items()]
        known = stat_values(block, run.chain, run.proposal_id)
        run.stats, run.stat_columns = {"warning": None}, []
        for name in self._stat_types:
            if isinstance(value := known[name], np.ndarray):
                run.stat_columns.append((name, value.tolist()))
            else:
                run.stats[name] = value
        if block.warnings:
            column: list[Any] = [None] * count
            for position, _ in block.warnings:
                messages = [message for place, message in block.warnings if place == position]
                column[position] = as_sampler_warning("\n".join(messages))
            run.stat_columns.append(("warning", column))
        run.pending = count
        run.made += count

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        columns = [
            TextColumn(
                "{task.fields[acceptance]:0.2f}", table_column=Column("Accept rate", ratio=1)
            ),
            TextColumn(
                "{task.fields[evaluations]:.0f}", table_column=Column("Evaluations", ratio=1)
            ),
        ]
        return columns, {"acceptance": [0.0] * n_chains, "evaluations": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        def fields(stats: dict[str, Any]) -> dict[str, Any]:
            return {"acceptance": stats["accept_rate"], "evaluations": stats["evaluations"]}

        return (fields,)


def _continuous_value_vars(variables: Any, model: Any) -> list[Any]:
    """Return the chosen value variables in the model's order, and refuse discrete ones."""
    chosen = (
        model.value_vars if variables is None else get_value_vars_from_user_vars(variables, model)
    )
    discrete = [model.values_to_rvs[v].name for v in chosen if not v.dtype.startswith("float")]
    if discrete:
        raise ValueError(
            f"{', '.join(map(repr, discrete))} is discrete, and this step samples continuous "
            "variables only. Pass it `vars=model.continuous_value_vars`: pm.sample then gives "
            "the discrete ones a step of their own."
        )
    return [variable for variable in model.value_vars if variable in chosen]
