"""Recover a photograph from noisy Fourier samples that four owners hold, each as an operator.

    pip install pywavelets matplotlib
    python examples/recover_photograph.py [photograph.png]

A photograph has few large wavelet coefficients. So x is its coefficients, and an owner's A turns
them into pixels, takes the FFT and keeps that owner's frequencies. No matrix is formed.

The photograph comes with PyWavelets. It is by Lav Varshney, who released it under CC0.
"""

import sys

import numpy as np
import pywt
import scipy.fft
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

import rowmesh

SIDE, OWNERS, SHARE, NOISE = 128, 4, 0.3, 0.005


def photograph(side: int) -> NDArray[np.float64]:
    """Pixels from 0 to 1. The side is a power of two, and beyond 512 the pixels are repeated."""
    pixels = pywt.data.camera() / 255
    if side > len(pixels):
        return np.kron(pixels, np.ones((side // len(pixels),) * 2))
    block = len(pixels) // side
    return pixels.reshape(side, block, side, block).mean(axis=(1, 3))


def wavelets(side: int) -> LinearOperator:
    """From Daubechies-4 coefficients to pixels. It is orthogonal, so its adjoint is its inverse."""
    shape, levels = (side, side), min(4, pywt.dwt_max_level(side, "db4"))

    def analyse(pixels: NDArray) -> tuple[NDArray, list]:
        bands = pywt.wavedec2(pixels.reshape(shape), "db4", "periodization", levels)
        return pywt.coeffs_to_array(bands)

    _, layout = analyse(np.zeros(shape))

    def to_pixels(x: NDArray) -> NDArray:
        bands = pywt.array_to_coeffs(x.reshape(shape), layout, "wavedec2")
        return pywt.waverec2(bands, "db4", "periodization").ravel()

    return LinearOperator((side**2,) * 2, to_pixels, lambda y: analyse(y)[0].ravel(), dtype=float)


def fourier(side: int, taken: NDArray[np.intp]) -> LinearOperator:
    """From pixels to the frequencies `taken`. The adjoint puts zeros for all the others."""

    def sample(pixels: NDArray) -> NDArray:
        return scipy.fft.fft2(pixels.reshape(side, side), norm="ortho").ravel()[taken]

    def zero_filled(samples: NDArray) -> NDArray:
        spectrum = np.zeros(side**2, complex)
        spectrum[taken] = samples.ravel()
        return scipy.fft.ifft2(spectrum.reshape(side, side), norm="ortho").ravel()

    return LinearOperator((taken.size, side**2), sample, zero_filled, dtype=complex)


def frequencies(side: int, share: float, rng: np.random.Generator) -> NDArray[np.intp]:
    """A share of all frequencies, in random order. Low ones, which hold most, are likelier."""
    along = scipy.fft.fftfreq(side)
    odds = (np.hypot(*np.meshgrid(along, along)).ravel() + 0.02) ** -1.5
    return rng.permutation(rng.choice(side**2, int(share * side**2), False, odds / odds.sum()))


def main(path: str) -> None:
    rng, truth = np.random.default_rng(0), photograph(SIDE).ravel()
    to_pixels, taken = wavelets(SIDE), frequencies(SIDE, SHARE, rng)
    owners, inverse_fft = [], np.zeros(SIDE**2)
    for own in np.array_split(taken, OWNERS):
        sampling = fourier(SIDE, own)
        b = sampling @ truth + NOISE * rng.standard_normal((own.size, 2)) @ [1, 1j]
        owners.append((sampling @ to_pixels, b))
        inverse_fft += sampling.rmatvec(b).real

    # Each sample has two noisy parts. Without transport="memory", each peer is its own process.
    sigma = NOISE * np.sqrt(2 * taken.size)
    result = rowmesh.solve(owners=owners, sigma=sigma, real=True, tol=1e-2, transport="memory")
    recovered = to_pixels @ result.x

    plain, ours = (
        np.linalg.norm(pixels - truth) / np.linalg.norm(truth)
        for pixels in (inverse_fft, recovered)
    )
    print(f"{result.status}, with an error of {ours:.1%}, where the inverse FFT has {plain:.1%}")
    panels = {
        f"The photograph\n{SIDE} × {SIDE} pixels": truth,
        f"Inverse FFT, {SHARE:.0%} of frequencies\nerror {plain:.1%}": inverse_fft,
        f"Least l1 norm, from {OWNERS} owners\nerror {ours:.1%}": recovered,
    }
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(pixels.reshape(SIDE, SIDE), cmap="gray", vmin=0, vmax=1, interpolation="none")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "photograph.png")
