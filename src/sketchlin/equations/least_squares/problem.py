"""A least-squares problem, stated for the tall one of A and Aᴴ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sketchlin._linalg import blocks
from sketchlin._linalg.scaling import UNSCALED, Scale, is_moderate
from sketchlin._linalg.small import adjoint
from sketchlin._linalg.types import Array, DType, double_dtype
from sketchlin._operands import Operand, forms
from sketchlin._operands.by_products import adjoint_by_products
from sketchlin._operands.scaled import within_range
from sketchlin._runtime.memory import can_spare


@dataclass(frozen=True)
class LeastSquaresProblem:
    """Minimise ‖AX − B‖² + ridge ‖X‖². T is `tall` stacked on √ridge I, in double precision."""

    tall: Operand
    ridge: float
    B: Array
    #: Whether `tall` is Aᴴ.
    is_wide: bool
    #: The relative rounding of each of A's columns.
    column_eps: Array
    x_dtype: DType
    tol: float
    #: Gives the same generator on every call. Seeding takes half as long as a tiny solve.
    generator: Callable[[], np.random.Generator]
    #: What the user's A and √ridge have been multiplied by.
    scale: Scale = UNSCALED
    #: Whether T's columns are scaled to unit length, or all alike.
    equilibrates: bool = True
    #: Further ridges, ascending from `ridge`. An attempt takes on as many as it can serve.
    larger: tuple[float, ...] = ()
    #: Once it has, B is repeated for each, and this is what each column adds to `ridge`.
    extra: Array | float = 0.0

    @property
    def dtype(self) -> DType:
        return double_dtype(self.tall.dtype)

    @property
    def ridges(self) -> Array | float:
        """That of each column of B."""
        return self.ridge + self.extra

    def with_ridges(self, most_extra: float) -> "LeastSquaresProblem":
        """Take on the `larger` ridges that add no more than this, while memory allows."""
        size = 3 * sum(self.tall.shape) * self.B[0].nbytes
        extra = [ridge - self.ridge for ridge in self.larger if ridge - self.ridge <= most_extra]
        while extra and not can_spare(size * (1 + len(extra))):
            del extra[len(extra) // 2 :]
        if not extra:
            return replace(self, larger=())
        B = np.tile(self.B.T, (1 + len(extra), 1)).T  # Each column stays together in memory.
        return replace(self, B=B, larger=(), extra=np.repeat([0.0, *extra], self.B.shape[1]))

    def transposed(self) -> "LeastSquaresProblem":
        """A wide problem, stated for A itself."""
        return replace(
            self, tall=self.tall.adjoint() or adjoint_by_products(self.tall), is_wide=False
        )

    def gram_times(self, V: Array) -> Array:
        """TᴴT V."""
        return adjoint(self.tall.gram_times(adjoint(V), self.dtype)) + self.ridge * V

    def image_gram(self, V: Array) -> Array:
        """(TV)ᴴ(TV), which keeps the digits that VᴴTᴴT V loses where TV is small."""
        return forms.sum_images(self.tall, adjoint(V), blocks.gram) + self.ridge * blocks.gram(V)

    def first_pass(
        self,
        form: Callable[[Operand], Array],
        total: Callable[[Array], float] = blocks.squared_norm,
    ) -> tuple[Array, "LeastSquaresProblem"]:
        """A `form` of `tall`, whose `total` is about ‖A‖²; and the problem in that form's scale."""

        def measured(A: Operand) -> tuple[Array, float]:
            return (array := form(A)), total(array)

        # Columns are equilibrated later. Scaling down sooner could make the shortest underflow.
        array, A = within_range(
            self.tall, "A", self.dtype, measured, ridge=self.ridge, is_safe=is_moderate
        )
        if not A.scale:
            return array, self
        ridge, *larger = (A.scale.apply(A.scale.apply(x)) for x in (self.ridge, *self.larger))
        scaled = replace(self, tall=A.operand, ridge=ridge, larger=tuple(larger))
        return array, replace(scaled, scale=self.scale * A.scale)
