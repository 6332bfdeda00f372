"""The interior-point method, which both finishes use.

`path.py` is the method. It works on any cone of `cones.py`, and leaves its linear algebra to a
`NewtonSystem`: the dense one of `dense.py` at the root, or the one that peers eliminate together.
"""
