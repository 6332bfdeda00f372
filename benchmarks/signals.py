"""Noisy and complex measurements, beside SPGL1."""

import numpy as np

from benchmarks import solvers, systems
from benchmarks.measuring import compare, measure
from benchmarks.systems import ACCURACY, WrongAnswer


def signals() -> None:
    _noisy()
    _complex()


def _noisy() -> None:
    """Noise of a hundredth of b, whose norm is the bound."""
    system = systems.gaussian(2000, 8000, 200)
    noise = 0.01 * system.b.std() * np.random.default_rng(systems.SEED + 1).standard_normal(2000)
    a, b, sigma = system.a, system.b + noise, float(np.linalg.norm(noise))
    ours, private = (measure(a, b, sigma=sigma, method=m) for m in ("gossip", "private"))
    nu = ours.result.dual
    bound = (b @ nu - sigma * np.linalg.norm(nu)) / max(1.0, np.abs(nu @ a).max())
    for x in (ours.result.x, private.result.x):
        errors = np.linalg.norm(a @ x - b) / sigma - 1, np.abs(x).sum() / bound - 1
        if not max(errors) <= ACCURACY:
            raise WrongAnswer(f"rowmesh misses the noise bound and the least norm by {errors}")
    rival = solvers.spgl1_time(a, b, np.abs(ours.result.x).sum(), sigma)
    compare("Noisy 2000 × 8000", ours, *rival, 1.0)
    compare("Noisy 2000 × 8000, private", private, *rival)


def _complex() -> None:
    random, x = np.random.default_rng(systems.SEED), np.zeros(4000, complex)
    a = random.standard_normal((1000, 8000)).view(complex)
    x[random.choice(x.size, 100, replace=False)] = random.standard_normal(200).view(complex)
    system = systems.Planted(a, a @ x, x)
    ours, private = (measure(a, system.b, method=m) for m in ("gossip", "private"))
    system.accept(ours.result)
    system.accept(private.result)
    rival = solvers.spgl1_time(a, system.b, system.norm)
    compare("Complex 1000 × 4000", ours, *rival, 1.0)
    compare("Complex 1000 × 4000, private", private, *rival)
