"""The designs of MPIB's two networks: `paper` is the authors', and `compact` and `wide` are ours."""

from bokehbench.mpib import aup_net, mpi_net
from bokehbench.mpib.release import networks as release


def build_mpi_net(preset: str) -> mpi_net.MpiNet | release.MpiNet:
    return release.MpiNet() if preset == "paper" else mpi_net.build(preset)


def build_aup_net(preset: str) -> aup_net.AupNet | release.AupNet:
    return release.AupNet() if preset == "paper" else aup_net.build(preset)
