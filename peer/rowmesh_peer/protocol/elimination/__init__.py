"""The finish for large sparse systems: each peer eliminates the columns that only it touches.

Every peer runs the same program, and so does the root, as one more *member* that has no rows and
answers for the shared columns. `programs.py` chooses that program. `exchange.py` says how members
keep in step, `linear/` how they solve with one matrix, and `proof.py` how they prove an answer
from totals alone. `finish.py` is the root's side, and the way in. In `at_root.py` the root runs the
same programs by itself, on a working set.
"""
