"""The updates of Zhou, Wang, Mou and Anderson, integrated exactly in one process.

network = Network.split(A, b, rows=[2, 2], graph=[[1], [0]])
path = integrate(distributed_l1(network, Gain(0.1, 0.01)), network.start, until=300)
path.arrival, path.states[-1]
"""

from rowmesh.paper.integrator import Gain, Term, Trajectory, integrate
from rowmesh.paper.network import Network
from rowmesh.paper.updates import centralised_l1, distributed_l1, distributed_solver

__all__ = [
    "Gain",
    "Network",
    "Term",
    "Trajectory",
    "centralised_l1",
    "distributed_l1",
    "distributed_solver",
    "integrate",
]
