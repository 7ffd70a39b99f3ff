"""The progress bar of `sample`."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from rich import box
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table

from .runner import Runner


def showing_progress(
    runners: Sequence[Runner], enabled: bool, transient: bool
) -> AbstractContextManager[Any]:
    """Return a context in which a table of the chains keeps itself up to date."""
    if not enabled:
        return nullcontext()
    return Live(get_renderable=lambda: _table(runners), transient=transient)


def _table(runners: Sequence[Runner]) -> Table:
    headings = "Chain", "Stage", "Progress", "Draws", "Accept rate", "Evaluations"
    table = Table(*headings, box=box.SIMPLE_HEAD)
    for runner in runners:
        job = runner.job
        done, total = (runner.kept, job.draws) if runner.frozen else (runner.tuned, job.tune)
        table.add_row(
            str(runner.index),
            "sampling" if runner.frozen else "tuning" if runner.chain else "waiting",
            ProgressBar(max(total, 1), done, width=20),
            f"{done:,}/{total:,}",
            "" if math.isnan(runner.accept_rate) else f"{runner.accept_rate:.2f}",
            f"{runner.evaluations:,}",
        )
    return table
