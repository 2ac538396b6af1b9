"""Let one thread at a time work on an object. It holds no lock, so it still pickles and copies."""

import functools
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from sketchlin._runtime.threads import ProcessLocks

Method = TypeVar("Method", bound=Callable[..., Any])

_GUARD = ProcessLocks()
# A lock lasts only while some thread holds it or waits for it.
_LOCKS: "weakref.WeakValueDictionary[tuple[int, int], threading.RLock]" = (
    weakref.WeakValueDictionary()
)


def lock_of(thing: object) -> "threading.RLock":
    with _GUARD.own():
        return _LOCKS.setdefault((os.getpid(), id(thing)), threading.RLock())


def exclusive(method: Method) -> Method:
    @functools.wraps(method)
    def locked(self: object, *arguments: Any, **options: Any) -> Any:
        with lock_of(self):
            return method(self, *arguments, **options)

    return cast(Method, locked)
