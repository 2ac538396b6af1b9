"""What a pickle holds for the private objects in an estimator. Other attributes go as they are."""

from typing import Any

from sketchlin.kernels.pca import Spectrum
from sketchlin.sklearn._kernel.choice import KernelChoice
from sketchlin.sklearn._kernel.pca import KernelPCA
from sketchlin.sklearn._kernel.ridge import KernelRidge
from sketchlin.sklearn._nystroem import Nystroem
from sketchlin.sklearn._streaming import IncrementalPCA, StreamingPCA, _Stream
from sketchlin.storage import pickles, released
from sketchlin.storage.fields import Schema, pickled

# The attributes that hold private objects, without their underscore.
_FIELDS = {
    IncrementalPCA: "stream",
    KernelPCA: "choice spectrum",
    KernelRidge: "choice",
    Nystroem: "approximation",
    StreamingPCA: "stream",
}
_PARTS = (
    pickled("stream", _Stream, "summary result has_new_signs"),
    pickled("kernel_choice", KernelChoice, "kernel is_semidefinite"),
    pickled("spectrum", Spectrum, "values vectors mean weights"),
)


def register(*exports: Any) -> None:
    """Make the classes among the package's `exports` pickle as records, and load old pickles."""
    pickles.register([_schema(each) for each in exports if isinstance(each, type)], _PARTS)
    released.keep_released_names()


def _schema(cls: type) -> Schema:
    fields = _FIELDS.get(cls, "")

    def export(estimator: Any) -> dict[str, Any]:
        return {name: getattr(estimator, f"_{name}", None) for name in fields.split()}

    def build(**parts: Any) -> Any:
        estimator: Any = object.__new__(cls)
        is_fitted = any(part is not None for part in parts.values())
        if is_fitted:
            vars(estimator).update({f"_{name}": part for name, part in parts.items()})
        return estimator

    return pickled(f"sklearn.{cls.__name__}", cls, fields, build, export)
