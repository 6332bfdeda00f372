"""Tables and steps that the tests of --min-difference share."""

import numpy as np
import pandas as pd
import pytest

from rowmesh_peer.errors import InputError
from support.clinics import clinics

RULE = "its rule --min-difference 5 is not met: "
NEW = clinics((30,), seed=9)[0]


def refused(study, complaint, **options):
    with pytest.raises(InputError, match=f"{RULE}.*{complaint}"):
        study.fit(**options)


def shuffled(table):
    return table.sample(frac=1, random_state=1)


def answer(study, **options):
    """Have the first owner remember a fit, as it does before its first sum."""
    study.start(study.job(**options))[1][0].before_answering()


def patients(count, seed):
    """Few columns with few values, so that different patients often look alike."""
    draw = np.random.default_rng(seed).integers
    limits = {"y": (100, 140), "age": (30, 80), "sex": (0, 2), "smoker": (0, 2), "ward": (1, 5)}
    return pd.DataFrame({name: draw(*each, count) for name, each in limits.items()})


def clinics_with_bmi():
    return [table.assign(bmi=(20 + table.dose * 1.7 % 9).round(1)) for table in clinics()]
