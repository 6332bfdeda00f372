"""Measures rowmesh beside its rivals in one run, and checks every answer."""
