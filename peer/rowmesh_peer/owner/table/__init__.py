"""From a table of records to its rows of a regression's design matrix, or of a cohort's table.

Start at `offer`, which is a table under its owner's `rules`. `records` are the rows and variables
that a job takes, by the `evaluation` of any expressions. `tabulation` gives the counts and levels
that the orchestrator needs to set up a job, unless `rarity` finds that a few rows would stand out.
`design` gives the rows that a peer then works on.

Two rules look beyond one fit. A `plan` lists the models that are approved. `groups` judges a fit by
the `history` of the rows that earlier ones took, which `recognition` finds in a changed table.

`asking` reads what an analyst or a plan asks for.
"""
