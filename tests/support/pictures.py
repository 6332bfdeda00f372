"""A picture in Daubechies-4 wavelets, as owners measure it; and the conditions of optimality."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pywt
from scipy.sparse.linalg import LinearOperator

OWNERS = 3


@dataclass(frozen=True)
class Picture:
    owners: list  # each one's operator and b
    a: np.ndarray  # all the operators, stacked as a matrix
    b: np.ndarray
    x: np.ndarray  # the true coefficients
    noise: float  # the norm of the noise in b


@cache
def measured(how, noise=0.01, side=32):
    """By "fourier", 30% of the spectrum, mostly low frequencies. By "blur", half the pixels.

    As in a photograph, no coefficient is 0, but they have heavy tails and shrink at finer scales.
    """
    random, levels = np.random.default_rng(0), side.bit_length() - 4
    wavelets = np.vstack(pywt.wavedec(np.eye(side), "db4", "periodization", levels, axis=0))
    sizes = 4 / (4 + np.add.outer(np.arange(side), np.arange(side)).ravel())
    x = sizes * random.standard_normal(side**2) ** 5 / 10

    def analyse(image):
        return (wavelets @ image @ wavelets.T).ravel()

    def synthesise(x):
        return wavelets.T @ x.reshape(side, side) @ wavelets

    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    blur = np.exp(-2 * (0.8 * np.pi * radius) ** 2)
    if how == "fourier":
        chance, share, dtype = (radius.ravel() + 0.02) ** -1.5, 0.3, complex
    else:
        chance, share, dtype = np.ones(side**2), 0.5, float

    def transform(image, back=False):
        if how == "fourier":
            return (np.fft.ifft2 if back else np.fft.fft2)(image, norm="ortho")
        return np.fft.ifft2(np.fft.fft2(image) * blur).real

    def operator(kept):
        def adjoint(y):
            whole = np.zeros(side**2, dtype)
            whole[kept] = y
            return analyse(transform(whole.reshape(side, side), back=True))

        def forward(x):
            return transform(synthesise(x)).ravel()[kept]

        return LinearOperator((kept.size, side**2), forward, adjoint, dtype=dtype)

    kept = random.choice(side**2, int(share * side**2), replace=False, p=chance / chance.sum())
    operators = list(map(operator, np.array_split(random.permutation(kept), OWNERS)))
    a = np.array([each.rmatvec(y).conj() for each in operators for y in np.eye(each.shape[0])])
    errors = noise * random.standard_normal(kept.size * (1 + (dtype is complex))).view(dtype)
    b = a @ x + errors
    owners = list(zip(operators, np.array_split(b, OWNERS), strict=True))
    return Picture(owners, a, b, x, float(np.linalg.norm(errors)))


def assert_stationary(x, g, costs, lower=-np.inf, upper=np.inf, tol=1e-6):
    """g is a subgradient at x of Σ costs |x|, within the bounds, up to a share of the top cost."""
    assert np.iscomplexobj(x) or ((lower <= x) & (x <= upper)).all()
    if np.iscomplexobj(x):
        phases = np.exp(1j * np.angle(x))
        missed = np.where(x == 0, np.abs(g) - costs, np.abs(g - costs * phases))
    else:
        least = np.where(x == lower, -np.inf, np.where(x > 0, costs, -costs))
        most = np.where(x == upper, np.inf, np.where(x < 0, -costs, costs))
        missed = np.maximum(least - g, g - most)
    assert missed.max() <= tol * np.max(costs)


def assert_optimal_with_noise(a, b, x, options):
    """The conditions of Karush, Kuhn and Tucker for a noise bound or the lasso, from x alone."""
    r, weights = b - a @ x, options.get("weights", np.ones(x.size))
    g = a.conj().T @ r if np.iscomplexobj(x) else (a.conj().T @ r).real
    lower = options.get("lower", 0.0 if options.get("nonnegative") else -np.inf)
    upper = options.get("upper", np.inf)
    if (penalty := options.get("penalty")) is None:
        assert abs(np.linalg.norm(r) / options["sigma"] - 1) <= 1e-7
        loose = (x != 0) & (x != lower) & (x != upper) & (weights > 0)
        penalty = np.median(np.abs(g[loose]) / weights[loose])
    assert_stationary(x, g, penalty * weights, lower, upper)


def assert_optimal_on_equations(a, b, x):
    """Weak duality, with multipliers that are fitted to the phases of x."""
    if not np.iscomplexobj(x):
        a, b = np.vstack([a.real, a.imag]), np.concatenate([b.real, b.imag])
    assert np.linalg.norm(b - a @ x) <= 1.01e-9 * np.linalg.norm(b)
    used = np.abs(x) > 1e-7 * np.abs(x).max()
    y = np.linalg.lstsq(a[:, used].conj().T, x[used] / np.abs(x[used]), rcond=1e-10)[0]
    bound = np.vdot(y, b).real / np.abs(a.conj().T @ y).max()
    assert np.abs(x).sum() <= bound * (1 + 1e-5)
