"""The matrix that the members of an elimination factor together, and exact solves with it.

`system.py` says what the programs may ask of it. `sparse.py` and `dense.py` are the two ways to
factor it, and `budget.py` has the limits on their cost. `refinement.py` makes solves exact.
"""
