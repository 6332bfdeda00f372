"""An owner's A as two functions, x ↦ A x and y ↦ Aᴴy, whose every answer is checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError, Option

Values = NDArray[Any]  # a vector of float64 or complex128

# The two products may disagree by this share of the tolerance, or by what rounding can leave.
_SHARE_OF_TOL, _ROUNDING = 0.02, 1e-13
# A smaller disagreement than this is what single precision leaves, and no wrong formula.
_SINGLE_PRECISION = 1e-5
_TRIALS = 2
_LONGEST_MESSAGE = 300


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map that is known only by its products. A is `matvec`, and Aᴴ is `rmatvec`.

    The owner's functions get a fresh vector in double precision, which is complex only if the map
    `is_complex`. Whatever goes wrong in them is raised as an InputError.
    """

    shape: tuple[int, int]
    matvec: Callable[[Values], Any]
    rmatvec: Callable[[Values], Any]
    is_complex: bool = False

    def times(self, x: Values) -> Values:
        """A x."""
        return self._apply(self.matvec, "matvec", x, self.shape[0])

    def adjoint(self, y: Values) -> Values:
        """Aᴴy."""
        return self._apply(self.rmatvec, "rmatvec", y, self.shape[1])

    def __getitem__(self, rows: slice | Indices) -> "Operator":
        """These rows alone. Each product still costs as much as one with all of A."""

        def adjoint(y: Values) -> Values:
            whole = np.zeros(self.shape[0], y.dtype)
            whole[rows] = y
            return self.adjoint(whole)

        shape = np.arange(self.shape[0])[rows].size, self.shape[1]
        return Operator(shape, lambda x: self.times(x)[rows], adjoint, self.is_complex)

    def weighted(self, weights: Vector) -> "Operator":
        """diag(weights) A."""
        return replace(
            self,
            matvec=lambda x: weights * self.times(x),
            rmatvec=lambda y: self.adjoint(weights * y),
        )

    def check_adjoint(self, tol: float, *, real_x: bool = False) -> None:
        """Raise InputError unless ⟨A x, y⟩ = ⟨x, Aᴴy⟩ for random vectors, to well within `tol`.

        Every proof rests on that. An error E in the adjoint makes the two sides differ by about
        ‖E‖, while ‖A x‖ and ‖Aᴴy‖ are about ‖A‖, all in Frobenius's norm. Only the real parts are
        compared, so with `real_x` the adjoint may leave out its imaginary part.
        """
        random = np.random.default_rng(0)

        def draw(size: int, is_complex: bool) -> Values:
            values = random.standard_normal(size * (1 + is_complex))
            return values.view(np.complex128) if is_complex else values

        for _ in range(_TRIALS):
            x = draw(self.shape[1], self.is_complex and not real_x)
            y = draw(self.shape[0], self.is_complex)
            image, back = self.times(x), self.adjoint(y)
            # NumPy adds up an array in pairs, which rounds less than an inner product does.
            left, right = (image.conj() * y).real.sum(), (x.conj() * back).real.sum()
            size = max(np.linalg.norm(image), np.linalg.norm(back))
            if abs(left - right) > max(_SHARE_OF_TOL * tol, _ROUNDING) * size:
                raise _wrong_adjoint(float(abs(left - right) / size))

    def _apply(self, function: Callable[[Values], Any], name: str, v: Values, size: int) -> Values:
        if np.iscomplexobj(v) and not self.is_complex:  # it might drop the imaginary part
            real, imaginary = (self._apply(function, name, part, size) for part in (v.real, v.imag))
            return real + 1j * imaginary
        kind = np.complex128 if self.is_complex else np.float64
        try:
            result = np.asarray(function(np.array(v, kind)))
        except (InputError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise _failure(name, error) from None
        its = f"its operator's {name} returned"
        if result.dtype.kind not in "biufc":
            raise InputError(f"{its} something other than an array of numbers")
        if result.shape not in ((size,), (size, 1)):
            raise InputError(f"{its} an array of shape {result.shape}, not ({size},)")
        if result.dtype.kind == "c" and not self.is_complex:
            if result.imag.any():
                raise InputError(f"{its} complex numbers, but its dtype is real: make that complex")
            result = result.real
        values: Values = np.array(result, kind).reshape(size)  # a copy, as it may reuse a buffer
        if not np.isfinite(values).all():
            if not np.abs(v).max(initial=0.0) <= limits.MAX_MAGNITUDE:  # so it is not to blame
                raise FloatingPointError("an estimate overflowed")
            raise InputError(f"{its} NaN or an infinite value")
        return values


def _failure(name: str, error: BaseException) -> InputError:
    """What to say of an exception that the owner's function of this name has raised."""
    if isinstance(error, NotImplementedError) and name == "rmatvec":
        return InputError("its operator has no adjoint: give it an rmatvec")
    text = f"{type(error).__name__}: {error}"[:_LONGEST_MESSAGE]
    shown = "".join(each if each.isprintable() else " " for each in text)
    return InputError(f"its operator's {name} raised {shown}")


def _wrong_adjoint(share: float) -> InputError:
    """The refusal of an operator whose two products disagree by this share of its norm."""
    found = f"<A x, y> and <x, A^H y> differ by {share:.0e} of A's norm"
    if share > _SINGLE_PRECISION:
        return InputError(
            f"its operator's rmatvec is not the adjoint of its matvec: {found}. Check the scale, "
            "the complex conjugate and the treatment of edges"
        )
    enough = 10.0 ** np.ceil(np.log10(3 * share / _SHARE_OF_TOL))
    return InputError(
        f"its operator's rmatvec is only roughly the adjoint of its matvec: {found}. Compute both "
        "in double precision, or give ",
        Option("tol", float(f"{enough:.0e}")),
    )
