"""An owner's A as two functions, x ↦ A x and y ↦ Aᴴy, whose every answer is checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import index
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowmesh_peer import limits
from rowmesh_peer.arrays import Indices, Vector
from rowmesh_peer.errors import InputError, Option

Values = NDArray[Any]  # a vector of float64 or complex128

# What follows an option's name, when it is refused for an operator.
NEEDS_ENTRIES = " needs the entries of A, and an operator has only its products"

# The two products may disagree by this share of the tolerance, or by what rounding can leave.
_SHARE_OF_TOL, _ROUNDING = 0.02, 1e-13
# A smaller disagreement than this is what single precision leaves, and no wrong formula.
_SINGLE_PRECISION = 1e-5
_TRIALS = 2
_LONGEST_MESSAGE = 300
_NO_ADJOINT = "its operator has no adjoint: give it an rmatvec"


@dataclass(frozen=True, eq=False)
class Operator:
    """A linear map that is known only by its products. A is `matvec`, and Aᴴ is `rmatvec`.

    The owner's functions get a fresh vector in double precision, which is complex only if the map
    `is_complex`. A real x stays real even then. Whatever goes wrong in them is raised as an
    InputError. Of a real map's products, any imaginary part is rounding, and is dropped.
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
        y = y.astype(np.complex128, copy=False) if self.is_complex else y
        return self._apply(self.rmatvec, "rmatvec", y, self.shape[1])

    def __getitem__(self, rows: slice | Indices) -> "Operator":
        """These rows alone. Each product still costs as much as one with all of A."""

        def adjoint(y: Values) -> Values:
            whole = np.zeros(self.shape[0], y.dtype)
            whole[rows] = y
            return self.adjoint(whole)

        shape = np.arange(self.shape[0])[rows].size, self.shape[1]
        return Operator(shape, lambda x: self.times(x)[rows], adjoint, self.is_complex)

    def reordered(self, columns: Indices) -> "Operator":
        """A with all its columns in this order."""
        places = np.argsort(columns)
        return replace(
            self,
            matvec=lambda x: self.times(x[places]),
            rmatvec=lambda y: self.adjoint(y)[columns],
        )

    def sample(self) -> Values:
        """A x for one random real x, which is always the same."""
        return self.times(np.random.default_rng(0).standard_normal(self.shape[1]))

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
        allowed = max(_SHARE_OF_TOL * tol, _ROUNDING)
        if (share := self._adjoint_error(real_x)) <= allowed:
            return
        could_be_real = self.is_complex and not real_x and share > _SINGLE_PRECISION
        if could_be_real and self._adjoint_error(True) <= _SINGLE_PRECISION:
            raise InputError(
                "its operator's rmatvec is the adjoint of its matvec only for a real x: give ",
                Option("real", True),
                ", or keep the imaginary parts in both",
            )
        raise _wrong_adjoint(share)

    def _adjoint_error(self, real_x: bool) -> float:
        """The most by which the two sides differ in a few trials, as a share of A's norm."""
        random, worst = np.random.default_rng(0), 0.0

        def draw(size: int, is_complex: bool) -> Values:
            values = random.standard_normal(size * (1 + is_complex))
            return values.view(np.complex128) if is_complex else values

        for _ in range(_TRIALS):
            x = draw(self.shape[1], self.is_complex and not real_x)
            y = draw(self.shape[0], self.is_complex)
            image, back = self.times(x), self.adjoint(y)
            # NumPy adds up an array in pairs, which rounds less than an inner product does.
            left, right = (image.conj() * y).real.sum(), (x.conj() * back).real.sum()
            if left != right:
                # The largest entry is taken out of the norms, whose squares could leave the range.
                unit = max(np.abs(image).max(), np.abs(back).max())
                size = max(np.linalg.norm(image / unit), np.linalg.norm(back / unit))
                worst = max(worst, float(abs(left - right) / unit / size))
        return worst

    def _apply(self, function: Callable[[Values], Any], name: str, v: Values, size: int) -> Values:
        if np.iscomplexobj(v) and not self.is_complex:  # it might drop the imaginary part
            real, imaginary = (self._apply(function, name, part, size) for part in (v.real, v.imag))
            return real + 1j * imaginary
        try:
            result = np.asarray(function(np.array(v, np.result_type(v, np.float64))))
        except (InputError, MemoryError):
            raise
        except (Exception, SystemExit) as error:
            raise _failure(name, error) from None
        its = f"its operator's {name} returned"
        if result.dtype.kind not in "biufc":
            raise InputError(f"{its} something other than an array of numbers")
        if result.shape not in ((size,), (size, 1)):
            raise InputError(f"{its} an array of shape {result.shape}, not ({size},)")
        if not np.isfinite(result).all():
            if not np.abs(v).max(initial=0.0) <= limits.MAX_MAGNITUDE:  # so it is not to blame
                raise FloatingPointError("an estimate overflowed")
            raise InputError(f"{its} NaN or an infinite value")
        # It is copied, since the function may use the same buffer again.
        if self.is_complex:
            return np.array(result, np.complex128).reshape(size)
        return np.array(result.real, np.float64).reshape(size)


def is_operator(given: object) -> bool:
    """Whether a caller's A is known by its products, as SciPy's and PyLops' operators are."""
    return callable(getattr(given, "matvec", None)) and hasattr(given, "shape")


def as_operator(given: Any) -> Operator:
    """A caller's operator. It is complex if its dtype says so, or if one trial product is."""
    try:
        rows, columns = map(index, given.shape)
    except (TypeError, ValueError):
        raise InputError("its operator's shape must be two whole numbers") from None
    if not (0 < rows <= limits.MAX_ROWS and 0 < columns <= limits.MAX_COLUMNS):
        raise InputError(
            f"its operator has {rows:,} rows and {columns:,} columns: the limits are 1 to "
            f"{limits.MAX_ROWS:,} and 1 to {limits.MAX_COLUMNS:,}"
        )
    if not callable(getattr(given, "rmatvec", None)):
        raise InputError(_NO_ADJOINT)
    operator = Operator((rows, columns), given.matvec, given.rmatvec, is_complex=True)
    if "complex" in str(getattr(given, "dtype", None)):
        return operator
    # A real filter that is applied by FFTs leaves an imaginary part of the size of rounding.
    image = operator.sample()
    is_complex = np.abs(image.imag).max() > _ROUNDING * np.abs(image.real).max()
    return replace(operator, is_complex=bool(is_complex))


def _failure(name: str, error: BaseException) -> InputError:
    """What to say of an exception that the owner's function of this name has raised."""
    if isinstance(error, NotImplementedError) and name == "rmatvec":
        return InputError(_NO_ADJOINT)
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
