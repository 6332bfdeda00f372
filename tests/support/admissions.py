"""Generated tables of hospital admissions, with an outcome for each family of model."""

import numpy as np
import pandas as pd
from scipy.special import expit

import rowmesh

OUTCOMES = {"gaussian": "stay", "binomial": "died", "poisson": "visits"}


def admissions(sizes=(90, 140, 170), seed=0):
    """One table for each size. Each numbers its doctors from 0, so those numbers recur."""
    random, tables = np.random.default_rng(seed), []
    for size in sizes:
        age, bmi = random.normal(62, 12, size).round(1), random.lognormal(3.25, 0.15, size).round(2)
        sex, ward = random.choice(["F", "M"], size), random.choice(["A", "B", "C"], size)
        doctor, years = random.integers(12, size=size), random.uniform(0.5, 3, size).round(2)
        shift = random.normal(0, 0.3, size).round(3)
        risk = 0.03 * (age - 62) + np.log(bmi / 26) + 0.4 * (sex == "M") - 0.5 * (ward == "B")
        risk += shift + random.normal(0, 0.3, 12)[doctor]
        columns = {
            "stay": (8 + 3 * risk + random.normal(0, bmi / 15)).round(2),
            "died": (random.random(size) < expit(risk)).astype(int),
            "visits": random.poisson(years * np.exp(risk)),
            "age": age,
            "bmi": bmi,
            "sex": sex,
            "ward": ward,
            "grade": random.choice([1, 2, 10], size),
            "doctor": doctor,
            "years": years,
            "shift": shift,
            "weight": random.uniform(0.2, 5, size).round(2),
        }
        tables.append(pd.DataFrame(columns))
    return tables


def attempt(tables, formula=None, family=None, **options):
    """A fit on simulated peers, whatever its status."""
    return rowmesh.fit(tables, formula=formula, family=family, transport="memory", **options)


def solved(tables, formula=None, family=None, **options):
    result = attempt(tables, formula, family, **options)
    assert result.status == "solved", result.message
    return result
