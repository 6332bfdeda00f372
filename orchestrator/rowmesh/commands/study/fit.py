"""`rowmesh fit`."""

from functools import partial

from rowmesh.commands.study import shared
from rowmesh.job.study.fit_options import FitOptions

add_arguments = partial(shared.add_arguments, FitOptions)
run = partial(shared.run, FitOptions)
