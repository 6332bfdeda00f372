"""Regression: from the owners' rows of a design matrix, through sums, to estimates.

Read `program` for what the root does, `terms` for the peers' answers, `inference` and `covariance`
for standard errors, and `validation` for the choice of a penalty. Logistic and Poisson models go on
in `newton`, with the peers' answers in `likelihood`. `census` and `summary` protect an owner.

`cohort` makes the table of a cohort from the same sums, and `withholding` hides its small cells.
"""
