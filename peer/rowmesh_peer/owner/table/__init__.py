"""From a table of records to its rows of a regression's design matrix.

Start at `offer`, which is a table under its owner's `rules`. `tabulation` gives the counts and
levels that the orchestrator needs to set up a model, and `design` gives that model's X and y.

Two rules look beyond one fit. A `plan` lists the models that are approved. `groups` judges a fit by
the `history` of the rows that earlier ones took, which `recognition` finds in a changed table.
"""
