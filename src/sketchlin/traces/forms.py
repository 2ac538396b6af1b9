"""The quadratic forms vᴴ B v that probing asks for, and the case that B is M itself."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchlin._linalg.types import Array, double_dtype
from sketchlin._operands import Operand
from sketchlin._operands.scaled import ScaledOperand, first_product


@dataclass(frozen=True)
class Rules:
    """For each row vᴴ, vᴴ B v as a weighted sum of values at nodes, and a bound on its error."""

    nodes: Array
    weights: Array
    values: Array
    errors: Array
    #: If not, the steps ran out, and `errors` is a guess.
    is_resolved: bool = True

    @property
    def sums(self) -> Array:
        sums: Array = (self.weights * self.values).sum(axis=1)
        return sums


@dataclass(frozen=True)
class Estimate:
    #: A number, or a diagonal.
    value: Any
    products: int
    standard_error: float = 0.0
    #: Why the value cannot be trusted to `tol`, and the remedy; None if it can.
    warning: str | None = None

    @property
    def converged(self) -> bool:
        return self.warning is None


class QuadraticForms(ABC):
    """Those of B = f(M). Rows are in double precision, whatever that of the products."""

    #: About how many products one form takes.
    cost = 1
    #: tr M⁰, tr M and tr M², if they are known.
    moments: Array | None = None

    def __init__(self, M: ScaledOperand, products: int) -> None:
        self.M, self.products, self.dtype = M, products, double_dtype(M.operand.dtype)
        self._product = M.product(M.operand.finest_dtype)

    @abstractmethod
    def rules(self, Vh: Array, allowed: float) -> Rules:
        """With a mean error of at most `allowed`."""

    @abstractmethod
    def images(self, Vh: Array, shift: complex) -> Array:
        """Roughly, the rows of ((B − shift I) V)ᴴ."""

    def apply(self, Vh: Array) -> Array:
        """(M V)ᴴ, for the scaled M."""
        self.products += len(Vh)
        with np.errstate(invalid="ignore", over="ignore"):
            image = self._product.apply(Vh.astype(self._product.dtype, copy=False))
            if not math.isfinite(abs(image.sum())):
                raise ValueError("A product with M gave NaN or infinity; check the operator.")
        return image.astype(self.dtype, copy=False)


def first_image(M: Operand, Vh: Array) -> tuple[Array, ScaledOperand]:
    """What `QuadraticForms.apply` would give, from the product that decides M's scale."""
    image, scaled = first_product(M, "M", Vh.astype(M.finest_dtype, copy=False), of_gram=False)
    return image.astype(Vh.dtype, copy=False), scaled


def start_products(M: Operand, probes: Array) -> tuple[QuadraticForms, Rules]:
    """The forms of M itself, and those of the first probes."""
    image, scaled = first_image(M, probes)
    forms = ProductForms(scaled, len(probes))
    return forms, forms.exact_rules(probes, image)


class ProductForms(QuadraticForms):
    def rules(self, Vh: Array, allowed: float) -> Rules:
        return self.exact_rules(Vh, self.apply(Vh))

    def exact_rules(self, Vh: Array, image: Array) -> Rules:
        """One node for each row: its Rayleigh quotient, with the weight ‖v‖²."""
        masses = np.vecdot(Vh, Vh).real[:, None]
        quotients = self.M.scale.undo(np.vecdot(image, Vh)[:, None] / masses)
        return Rules(np.zeros_like(masses), masses, quotients, np.zeros(len(Vh)))

    def images(self, Vh: Array, shift: complex) -> Array:
        images: Array = self.M.scale.undo(self.apply(Vh)) - shift.conjugate() * Vh
        return images
