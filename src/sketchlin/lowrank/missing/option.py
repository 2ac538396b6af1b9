"""The `missing` option, and the refusal that points to it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sketchlin._operands import Operand
from sketchlin._runtime.checks import MissingValueError, check_choice


def fits_missing(missing: Any) -> bool:
    return check_choice("missing", missing, ("raise", "fit", "unstored")) != "raise"


def warn_of_unstored(X: Operand) -> None:
    """For ``missing="fit"``, which finds nothing missing in a sparse matrix."""
    if X.is_sparse and X.stored_entries < X.shape[0] * X.shape[1]:
        warnings.warn(
            'X is sparse, so missing="fit" took the entries that it does not store for zeros. If '
            'they are unknown, pass missing="unstored"; if they are zeros, leave the option out.',
            stacklevel=3,
        )


@contextmanager
def offering_fit(applies: bool = True) -> Iterator[None]:
    """Name the option in any refusal of a missing value, for callers that have the option."""
    try:
        yield
    except MissingValueError as error:
        if not applies:
            raise
        raise ValueError(f'{error} Or pass missing="fit" to fit the known entries only.') from None
