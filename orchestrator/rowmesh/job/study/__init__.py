"""Jobs on tables of records: a fit, or a cohort's table. Either is called a *study*.

`options` has what the two share, and `fit_options` and `describe_options` the rest. `tables` makes
the peers' rows from tables that are given here, and `reporting` a fit's result from its estimates.
"""
