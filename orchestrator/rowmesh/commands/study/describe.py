"""`rowmesh describe`."""

from functools import partial

from rowmesh.commands.study import shared
from rowmesh.job.study.describe_options import DescribeOptions

add_arguments = partial(shared.add_arguments, DescribeOptions)
run = partial(shared.run, DescribeOptions)
