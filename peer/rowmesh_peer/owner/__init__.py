"""A peer's owner: the data that it holds, the jobs that it allows, and the records that it keeps.

Start at `owner.py`, which joins the three. `data` holds the rows of a system or a `table` for fits,
`policy` says which jobs are allowed, and `state` is the folder of `--state`. This is where files
and tables end: an admitted job gets two arrays, and the protocol sees nothing else.
"""
