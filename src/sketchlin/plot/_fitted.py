"""Read results and estimators alike, whatever container holds their arrays."""

from typing import Any

import numpy as np

from sketchlin._linalg.types import Array


def fitted(source: Any, name: str) -> Any:
    """That attribute of a result or a sketch's result, or an estimator's `name_`; else None."""
    if (value := getattr(source, f"{name}_", None)) is not None:
        return value
    return getattr(getattr(source, "result_", getattr(source, "result", source)), name, None)


def as_array(values: Any) -> Array:
    if hasattr(type(values), "detach"):  # A tensor may be on a GPU, or of a type that NumPy lacks.
        values = (values.double() if values.is_floating_point() else values).numpy(force=True)
    return np.asarray(values)


def is_data_array(values: Any) -> bool:
    return hasattr(type(values), "dims")


def variance_shares(result: Any) -> Array:
    if (shares := fitted(result, "explained_variance_ratio")) is None:
        raise TypeError(
            f"result is a {type(result).__name__} with no principal components; pass the result "
            "of pca, or a fitted estimator such as PCA."
        )
    return as_array(shares)


def component_titles(result: Any, indices: Any, name: str) -> list[str]:
    """Such as "PC1 (14.9%)" for the index 0. `name` is the argument that gave the `indices`."""
    shares = variance_shares(result)
    if not len(shares):
        raise ValueError("result has rank 0, so it has no component to draw; see its spectrum.")
    chosen = np.asarray(indices)
    if (
        chosen.ndim != 1
        or chosen.dtype.kind not in "iu"
        or not set(chosen) <= {*range(len(shares))}
    ):
        raise ValueError(
            f"{name} asks for the components {indices}, but result has rank {len(shares)}; pass "
            f"indices from 0 to {len(shares) - 1}."
        )
    return [f"PC{index + 1} ({shares[index]:.1%})" for index in chosen]


def real_components(result: Any) -> Array:
    if (values := as_array(fitted(result, "components"))).dtype.kind == "c":
        raise TypeError("result has complex components; draw their modulus and phase yourself.")
    return values


def column_names(result: Any) -> Any:
    names = fitted(result, "feature_names_in")
    return fitted(result, "column_names") if names is None else names
