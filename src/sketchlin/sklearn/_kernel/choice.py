"""scikit-learn's kernels and their arguments, as the library's."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.metrics.pairwise import kernel_metrics, pairwise_kernels

from sketchlin._linalg.blocks import Block, cast
from sketchlin._operands import Operand, as_operand
from sketchlin._runtime.checks import check_choice, check_real
from sketchlin._runtime.memory import can_spare
from sketchlin.kernels.functions import Kernel
from sketchlin.kernels.kernel_matrix import KernelMatrix, KernelOperand, whole_matrix


@dataclass(frozen=True)
class KernelChoice:
    kernel: Kernel
    #: Whether that is known. Of a user's function, it is not.
    is_semidefinite: bool

    def matrix(self, rows: Block) -> Operand:
        """In double precision. A function is too slow to repeat, so it is formed if it fits."""
        rows = cast(rows, np.dtype(np.float64))
        if callable(self.kernel.function) and can_spare(8 * rows.shape[0] ** 2):
            return as_operand(whole_matrix(self.kernel, rows))
        return KernelOperand(as_operand(rows, "X"), self.kernel)

    @classmethod
    def of(
        cls, parameter: str, name: Any, arguments: dict[str, Any], samples: Operand
    ) -> "KernelChoice":
        """From a name or a function of two rows. A named kernel ignores what it has no use for."""
        if callable(name):
            return cls(Kernel(functools.partial(pairwise_kernels, metric=name, **arguments)), False)
        check_choice(parameter, name, [*kernel_metrics(), "precomputed"])
        name = "polynomial" if name == "poly" else name
        if name in ("linear", "cosine"):
            return cls(Kernel(name), True)
        given = {key: value for key, value in arguments.items() if value is not None}
        gamma = given.get("gamma", 1.0 if name == "chi2" else 1 / samples.shape[1])
        if isinstance(gamma, str) and name in ("rbf", "laplacian", "polynomial"):
            check_choice("gamma", gamma, ["median"])
            gamma = KernelMatrix(samples, name).gamma
        given["gamma"] = gamma = check_real("gamma", gamma, include_low=True)
        if name in ("rbf", "laplacian") and gamma:
            return cls(Kernel(name, gamma), True)
        if name == "polynomial":
            degree = check_real("degree", given.get("degree", 3), include_low=True)
            coef0 = check_real("coef0", given.get("coef0", 1), low=-float("inf"))
            if degree.is_integer() and degree:
                return cls(Kernel(name, gamma, int(degree), coef0), coef0 >= 0)
        function = functools.partial(pairwise_kernels, metric=name, filter_params=True, **given)
        return cls(Kernel(function), name == "chi2")
