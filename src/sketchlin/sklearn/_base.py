"""What the estimators share: input checks, seeds, signs and tags."""

import inspect
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import validate_data

from sketchlin._linalg.types import Matrix, Seed
from sketchlin._operands import Operand
from sketchlin._operands.columns import Names, check_same_columns
from sketchlin._runtime.checks import check_integer
from sketchlin.sklearn._input import as_samples


class Estimator(BaseEstimator):
    # Labels of any container; `feature_names_in_` holds only those that scikit-learn reads.
    _column_names: Names = None

    def _takes_missing(self) -> bool:
        return False

    @contextmanager
    def _fitting(self, X: Matrix) -> Iterator[Operand]:
        """Yield the training data, and note its columns. A failure inside undoes the fit."""
        before = vars(self).copy()
        try:
            samples = as_samples(X, allow_missing=self._takes_missing())
            self._check_names(X, reset=True)
            self.n_features_in_, self._column_names = samples.shape[1], samples.column_names
            yield samples
        except BaseException:
            self.__dict__ = before
            raise

    def _checked(self, X: Matrix, *, may_be_empty: bool = False) -> Operand:
        """Later data, which must have the columns of the training data."""
        # scikit-learn's words come first, for the programs that match them. Ours name the column.
        complaints = []
        try:
            self._check_names(X, reset=False)
        except ValueError as error:
            complaints.append(str(error))
        try:
            samples = as_samples(X, may_be_empty=may_be_empty, allow_missing=self._takes_missing())
            if samples.shape[1] != self.n_features_in_:
                complaints.append(
                    f"X has {samples.shape[1]} features, but {type(self).__name__} is expecting "
                    f"{self.n_features_in_} features as input.\n"
                )
            check_same_columns(samples, self.n_features_in_, self._column_names, "X")
        except (TypeError, ValueError) as error:
            if not complaints:
                raise
            complaints.append(str(error))
        if complaints:
            raise ValueError("".join(complaints))
        return samples

    def _check_names(self, X: Matrix, *, reset: bool) -> None:
        """scikit-learn's search for names takes longer than a row's scores, so skip it if idle."""
        is_unlabelled = type(X) is np.ndarray or scipy.sparse.issparse(X)
        if not is_unlabelled or hasattr(self, "feature_names_in_"):
            validate_data(self, X, reset=reset, skip_check_array=True, ensure_2d=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An argument that is newer than the pickle takes its default."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {
            each.name: each.default for each in parameters if each.default is not each.empty
        }
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self._takes_missing()
        return tags


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def as_seed(random_state: Any) -> Seed:
    if isinstance(random_state, np.random.RandomState):
        return int.from_bytes(random_state.bytes(16))
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.SeedSequence
    ):
        return random_state
    if not isinstance(random_state, numbers.Integral):
        raise TypeError(
            f"random_state={random_state!r} is not a seed; pass None, an integer, a RandomState "
            "or a Generator."
        )
    return check_integer("random_state", random_state, least=0)
