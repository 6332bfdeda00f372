"""Regression: from the owners' rows of a design matrix, through sums, to estimates.

Read `program` for what the root does, `terms` for the peers' answers, `inference` for standard
errors, and `validation` for the choice of a penalty. `census` and `summary` protect an owner.
"""
