"""Comparing today's JSON with a release's. Today's may have more fields, at any depth."""

import math

# These tell how an answer was reached, or are one of several right values. Only their types last.
FREE_TO_CHANGE = (
    *("message", "notes", "finish", "rounds", "sums", "hops", "bytes", "seconds"),
    *("dual", "dual_imag", "states", "states_imag", "state_rounds"),
)


def differences(new, old, *, free=(), tolerance=0.0, place="JSON"):
    """A line for each field of `old` that `new` lacks, or has with another type or value.

    Fields that are named in `free` must keep only their type. `tolerance` is absolute for numbers
    below 1, and relative for the others.
    """
    settings = {"free": free, "tolerance": tolerance}
    if type(new) is not type(old):
        return [f"{place} is {new!r}, which has another type than {old!r}"]
    if place.rpartition(".")[2] in free:
        return []
    found = []
    if isinstance(old, dict):
        for key, value in old.items():
            if key in new:
                found += differences(new[key], value, place=f"{place}.{key}", **settings)
            else:
                found.append(f"{place}.{key} is missing")
    elif isinstance(old, list) and len(new) == len(old):
        for k, pair in enumerate(zip(new, old, strict=True)):
            found += differences(*pair, place=f"{place}[{k}]", **settings)
    elif new != old and not (
        isinstance(old, float) and math.isclose(new, old, rel_tol=tolerance, abs_tol=tolerance)
    ):
        found.append(f"{place} is {new!r}, and was {old!r}")
    return found


def answer_differences(new, old):
    """The differences between two separate runs of a job, each of which is proved to 1e-9."""
    return differences(new, old, free=FREE_TO_CHANGE, tolerance=1e-8)
