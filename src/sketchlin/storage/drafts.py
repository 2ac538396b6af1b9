"""Replace a file only once its successor, the draft, is whole.

A running save keeps its draft locked, and the system unlocks it if the process dies. So a later
save to the same path can tell which drafts were abandoned, and removes those.
"""

import os
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

if sys.platform != "win32":
    import fcntl


@contextmanager
def replacing(path: str) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` once all of it is on disk."""
    folder, name = os.path.split(target := os.path.realpath(path))
    prefix = f".sketchlin-{zlib.crc32(os.fsencode(name)):08x}-"  # The name itself may be too long.
    with suppress(OSError):
        for entry in os.listdir(folder):
            if entry.startswith(prefix):
                _remove_if_abandoned(os.path.join(folder, entry))
    try:
        with _new_draft(os.path.join(folder, prefix)) as file:
            with suppress(FileNotFoundError):
                shutil.copymode(target, file.name)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform == "win32":  # It renames no open file.
                file.close()
            os.replace(file.name, target)
    except OSError as error:
        if prefix in str(error.filename):  # The user knows nothing of the draft.
            raise type(error)(error.errno, error.strerror, path) from None
        raise


@contextmanager
def _new_draft(stem: str) -> Iterator[IO[bytes]]:
    while True:
        draft = f"{stem}{uuid.uuid4().hex}.tmp"
        try:
            with open(draft, "xb") as file:
                if sys.platform != "win32":
                    with suppress(OSError):  # Where there are no locks, nothing is removed either.
                        fcntl.flock(file, fcntl.LOCK_EX)
                if os.path.exists(draft):  # Another save may have removed it before it was locked.
                    yield file
                    return
        finally:
            with suppress(OSError):
                os.remove(draft)


# Windows removes no open file. A draft there is closed before it is renamed, and has this many
# seconds for that.
_GRACE = 60


def _remove_if_abandoned(draft: str) -> None:
    with suppress(OSError):
        if sys.platform != "win32":
            with open(draft, "rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                os.remove(draft)
        elif os.path.getmtime(draft) < time.time() - _GRACE:
            os.remove(draft)
