"""What a job minimises: loss(b − A x) + penalty(x), with x inside its bounds.

Each of the three is a small class in `losses.py` or `row_losses.py`, in `penalties.py`, and in
`bounds.py`. `problem.py` puts them together. Solvers and proofs use only what those classes offer,
and never an objective's name. Start at `penalties.py`.
"""
