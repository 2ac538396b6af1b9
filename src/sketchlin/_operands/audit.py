"""Refuse an operator whose products are not finite, do not repeat, or have a false adjoint."""

import numpy as np
import scipy.linalg

from sketchlin._linalg.scaling import is_moderate
from sketchlin._linalg.seeds import fixed_probes, random_probes
from sketchlin._linalg.symmetry import exceeds_rounding
from sketchlin._linalg.types import Array, DType
from sketchlin._operands.adjoints import false_adjoint, mismatch_allowed
from sketchlin._operands.by_products import Multiply
from sketchlin._operands.row_source import Tally

# The probe is multiplied again after 1, 8, 64, ... blocks, as an operator may change on the way.
_PROBE_SPACING = 8
# These reach the leading directions. Later blocks need only be finite, which is quicker to see.
_EXAMINED_BLOCKS = 8
# An error across a product moves values only by its square, so it may be this many times `tol`.
_SECOND_ORDER = 10


class Audit:
    """Watches the products with A, which is side 0, and with Aᴴ, which is side 1.

    The test of repetition has products of its own, with one fixed vector. The others use one
    combination of each block's columns, whose image is the same combination of their images.
    """

    def __init__(self, sides: tuple[Multiply, Multiply], dtype: DType, tally: Tally, name: str):
        self.sides, self.dtype, self.tally, self.name = sides, dtype, tally, name
        self.blocks, self.next_probe = 0, 1
        #: The side that is probed, the probe, and its first image.
        self.first: tuple[int, Array, Array] | None = None
        #: A lower bound on ‖A‖₂.
        self.norm = 0.0
        #: For each side, the latest unit vector and its image.
        self.pairs: dict[int, tuple[Array, Array]] = {}

    def forward(self, V: Array) -> Array:
        return self._multiply(0, V)

    def backward(self, Y: Array) -> Array:
        return self._multiply(1, Y)

    def _multiply(self, side: int, X: Array) -> Array:
        if self.first is None:
            probe = random_probes(1, len(X), self.dtype).T
            probe /= _norm(probe.ravel())
            self.first = side, probe, self._image(side, probe)
        elif self.dtype.kind == "c" and side != self.first[0] and side not in self.pairs:
            # A dropped imaginary part hardly shows in AᴴA, which is nearly real. It does in iAᴴA.
            rotated = 1j * self.first[2][:, None] / (_norm(self.first[2]) or 1.0)
            self._examine(side, rotated, self._image(side, rotated)[:, None])
        product = self.sides[side](X)
        with np.errstate(all="ignore"):
            if self.blocks < _EXAMINED_BLOCKS or not np.isfinite(product.sum()):
                self._examine(side, X, product)
        self.blocks += 1
        if self.blocks >= self.next_probe:
            self.next_probe *= _PROBE_SPACING
            self._check_repeats()
        return product

    def _examine(self, side: int, X: Array, product: Array) -> None:
        weights = fixed_probes(1, X.shape[1], X.dtype)[0]
        x, image = X.dot(weights), product.dot(weights)
        length = _norm(x)
        # What may have left the range of the dtype is for the caller, which will scale it.
        if not length or (self.norm and not is_moderate(self.norm * length, self.dtype)):
            return
        self.pairs[side] = x / length, image / length
        self._measure(self.pairs[side][1])
        if len(self.pairs) == 2 and self._mismatch() > mismatch_allowed(self.tally) * self.norm:
            self._check_repeats()  # That would be the cause.
            raise false_adjoint(self.name)

    def _mismatch(self) -> float:
        """How far yᴴ(Ax) is from (Aᴴy)ᴴx, for the latest x and y, and with the probe for one."""
        assert self.first is not None
        side, probe, image = self.first
        y, Ahy = self.pairs[1 - side]
        latest, probed = (
            abs(complex(np.vdot(y, Ax)) - np.vdot(Ahy, x))
            for x, Ax in (self.pairs[side], (probe, image))
        )
        # The probe has no structure, so it shows a share 1/√d of the whole error of Aᴴy.
        return float(max(latest, probed * len(probe) ** 0.5 / _SECOND_ORDER))

    def _check_repeats(self) -> None:
        """Noise moves a value by its part along the image, and by the square of the rest."""
        assert self.first is not None
        side, probe, before = self.first
        after = self._image(side, probe)
        size = max(_norm(before), _norm(after)) or 1.0
        change = after / size - before / size
        noise = _norm(change)
        effect = abs(np.vdot(before / size, change)) + noise**2
        if exceeds_rounding(noise, 1.0) and effect > self.tally.tol:
            raise ValueError(
                f"The products of the operator {self.name} do not repeat: two with the same vector "
                f"differ by {noise:.1e} of their size. Fix its minibatch or its random seed, or "
                "use a tol well above its noise."
            )

    def _image(self, side: int, probe: Array) -> Array:
        self.tally.probes += 1
        image = self.sides[side](probe).ravel()
        self._measure(image)
        return image

    def _measure(self, image: Array) -> None:
        """Note the image of a unit vector."""
        if not np.isfinite(image).all():
            raise ValueError(
                f"A product with the operator {self.name} gave NaN or infinity; check its entries "
                "and its functions."
            )
        self.norm = max(self.norm, _norm(image))


def _norm(vector: Array) -> float:
    """BLAS's norm, whose squares cannot overflow."""
    return float(scipy.linalg.norm(vector, check_finite=False))
