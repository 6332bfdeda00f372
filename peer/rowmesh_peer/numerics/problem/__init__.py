"""What a job minimises: loss(b − A x) + penalty(x), with x inside its bounds.

Each of the three is a small class in `losses.py`, `penalties.py` or `bounds.py`, and `problem.py`
puts them together. Solvers and proofs use only what those classes offer, and never an objective's
name. Start at `penalties.py`.
"""
