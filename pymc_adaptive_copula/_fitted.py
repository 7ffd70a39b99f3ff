"""The fitted proposal as users see it, and how it gets back to them from a worker process."""

import hashlib
import os
import re
from collections import OrderedDict
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from . import _compat
from ._adaptation.search import Progress
from ._arrays import Floats, as_floats
from ._checks import check_count
from ._proposals.blend import Blend
from ._storage import arrays, files
from ._target.layout import Layout

_FORMAT, _VERSION = "pymc_adaptive_copula proposal", 1
_MOST_REMEMBERED = 256


class Proposal:
    """A fitted independence proposal: a normalised density on the unconstrained parameters.

    Get one from `fitted_proposal` or `Proposal.load`. Pass it to a step as ``proposal=`` for a
    warm start.
    """

    def __init__(self, _blend: Blend, _layout: Layout, _history: list[Progress]) -> None:
        self._blend, self._layout, self._history = _blend, _layout, _history

    def __repr__(self) -> str:
        return f"<Proposal for {', '.join(self._layout.names)}: {self._layout.size} dimensions>"

    @property
    def labels(self) -> list[str]:
        """The name of each coordinate, such as ``beta[0]`` or ``sigma_log__``."""
        return self._layout.labels

    @property
    def history(self) -> pd.DataFrame:
        """One row per round of tuning: evaluations so far, acceptance rate and efficiency."""
        columns = [field.name for field in fields(Progress)]
        return pd.DataFrame(map(asdict, self._history), columns=columns)

    def sample(self, size: int, random_seed: int | np.random.Generator | None = None) -> Floats:
        """Draw independent points.

        Parameters
        ----------
        size : int
            The number of points.
        random_seed : int or Generator, optional
            Seeds the draws.

        Returns
        -------
        ndarray
            One row per point, with columns as in `labels`.
        """
        return self._blend.sample(np.random.default_rng(random_seed), check_count("size", size, 0))

    def logpdf(self, points: ArrayLike) -> Floats:
        """Evaluate the log density.

        Parameters
        ----------
        points : array_like
            The last axis holds the coordinates, as in `labels`.

        Returns
        -------
        ndarray
            One value per point.
        """
        values, dim = as_floats(points), self._layout.size
        if values.shape[-1:] != (dim,):
            raise ValueError(
                f"Points need {dim} coordinates on their last axis, not {values.shape}."
            )
        rows = values.reshape(-1, dim)
        densities = np.where(np.isinf(rows).any(axis=1), -np.inf, self._blend.logpdf(rows))
        return densities.reshape(values.shape[:-1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the proposal to a file: a versioned NumPy archive, with no pickle in it.

        Parameters
        ----------
        path : path-like
            Used as given; ``.npz`` is the usual ending.
        """
        description = {"format": _FORMAT, "version": _VERSION} | asdict(self._layout)
        content = arrays.pack_blend("proposal", self._blend) | arrays.pack_history(self._history)
        files.write_atomically(Path(path), files.encode(description, content))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Proposal":
        """Read a proposal that `save` wrote, with this release or an earlier one.

        Parameters
        ----------
        path : path-like
            The file.

        Returns
        -------
        Proposal
        """
        content = Path(path).read_bytes()
        try:
            description, stored = files.decode(content)
            if description["format"] != _FORMAT:
                raise KeyError("format")
            if description["version"] <= _VERSION:
                layout = Layout(
                    tuple(description["names"]), tuple(map(tuple, description["shapes"]))
                )
                blend = arrays.unpack_blend("proposal", stored)
                blend.check(layout.size)
                return cls(blend, layout, arrays.unpack_history(stored))
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a saved proposal.") from error
        raise ValueError(
            f"{path} has format version {description['version']}, and this release reads up to "
            f"version {_VERSION}. Upgrade pymc_adaptive_copula."
        )


_REMEMBERED: OrderedDict[int, Proposal] = OrderedDict()


def _remember(number: int, proposal: Proposal) -> int:
    _REMEMBERED[number] = proposal
    _REMEMBERED.move_to_end(number)
    if len(_REMEMBERED) > _MOST_REMEMBERED:
        _REMEMBERED.popitem(last=False)
    return number


class Parcel(int):
    """A proposal's number, which delivers the proposal to any process that unpickles it.

    PyMC returns nothing from a worker but points and sample stats, and only numeric stats can
    be stored everywhere. So the proposal rides along with the first kept `proposal_id`.
    """

    proposal: Proposal

    @classmethod
    def of(cls, proposal: Proposal) -> "Parcel":
        """Identify a proposal by its content, and remember it in this process."""
        digest = hashlib.blake2b(repr(proposal._layout).encode(), digest_size=6)
        for values in arrays.pack_blend("proposal", proposal._blend).values():
            digest.update(values.tobytes())
        parcel = cls(_remember(int.from_bytes(digest.digest()), proposal))
        parcel.proposal = proposal
        return parcel

    def __reduce__(self) -> tuple[Any, ...]:
        return _remember, (int(self), self.proposal)


def fitted_proposal(idata: Any, chain: int = 0, *, var_name: str | None = None) -> Proposal:
    """Return the proposal that a chain used for its kept draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `pymc.sample` or `sample`, in this Python session. The proposal is not stored in
        the results: keep it with `Proposal.save`.
    chain : int
        The chain's label. Each chain fits its own proposal unless they shared their tuning.
    var_name : str, optional
        Picks the step that sampled this variable, if the run had several.

    Returns
    -------
    Proposal
    """
    stats = _compat.group(idata, "sample_stats")
    names = [] if stats is None else [n for n in stats.data_vars if str(n).endswith("proposal_id")]
    if stats is None or not names:
        raise ValueError("These results do not come from TCopulaIMH or MixtureIMH.")
    if chain not in stats.chain.values:
        raise ValueError(
            f"There is no chain {chain}; the chains are {stats.chain.values.tolist()}."
        )
    last = stats[names].sel(chain=chain).isel(draw=-1)
    numbers = [int(number) for name in names for number in last[name].values.ravel()]
    if not all(number in _REMEMBERED for number in numbers):
        raise ValueError(
            f"The proposal is no longer in memory: a session keeps those of its last "
            f"{_MOST_REMEMBERED} chains. Use Proposal.save to keep one for longer."
        )
    found = [_REMEMBERED[number] for number in numbers]
    if var_name is not None:
        pattern = re.compile(re.escape(var_name) + r"(_[a-z-]+__)?")
        found = [p for p in found if any(map(pattern.fullmatch, p._layout.names))]
    if len(found) != 1:
        raise ValueError(f"{len(found)} proposals match. Pass a `var_name` that one step sampled.")
    return found[0]
