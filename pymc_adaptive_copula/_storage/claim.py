"""Claims a path for one run, by a lock on a file beside it."""

import logging
from pathlib import Path

import filelock

_log = logging.getLogger("pymc")


def claim(path: Path) -> filelock.BaseFileLock | None:
    """Return the held lock, or raise `filelock.Timeout` if another run has it.

    The lock is not on the file itself, which may not exist yet, and which a POSIX lock would
    leave open as soon as this process had read it in some other way.
    """
    real = path.resolve()
    lock = filelock.FileLock(real.with_name(f"{real.name}.lock"), timeout=0, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise
    except (OSError, NotImplementedError) as error:
        _log.warning(f"{path} cannot be locked ({error}), so take care that no other run uses it.")
        return None
    return lock
