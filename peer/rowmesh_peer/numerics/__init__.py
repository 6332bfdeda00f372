"""Arrays in, arrays out. Start at `problem/`, which holds the proofs, and at `step.py`."""
