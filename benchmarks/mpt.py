"""Time petsc_mpet, PCFIELDSPLIT, nodal BoomerAMG and direct solvers on networks without a solid.

The problem has 2, 4 or 8 networks on the unit cube, with weak or strong exchange.

    -n 20    the number of cells along each edge of the cube
"""

from functools import partial
from itertools import product

from _harness import DIRECT, Bench, Contender, boomeramg, say
from _vector_networks import vector_networks
from firedrake.petsc import PETSc


def split_by_network(count: int, ksp: PETSc.KSP) -> None:
    first, last = ksp.getOperators()[0].getOwnershipRange()
    for j in range(count):
        rows = PETSc.IS().createStride((last - first) // count, first + j, count, comm=ksp.comm)
        ksp.pc.setFieldSplitIS((str(j), rows))


def peers(count: int) -> dict[str, list[Contender]]:
    splits = {"pc_type": "fieldsplit"}
    for j in range(count):
        splits |= boomeramg(f"fieldsplit_{j}_")
    methods = [
        {"ksp_type": "gmres", "ksp_gmres_restart": 200},
        {"ksp_type": "cg", "pc_fieldsplit_type": "symmetric_multiplicative"},
    ]
    nodal = [{"nodal_coarsen": norm} for norm in (1, 4)]
    nodal += [{"nodal_coarsen": 1, "nodal_relaxation": 1}]
    return {
        "multiplicative fieldsplit": [
            Contender(splits | method, partial(split_by_network, count), limit=300)
            for method in methods
        ],
        "nodal BoomerAMG": [Contender(boomeramg(**x) | methods[0], limit=300) for x in nodal],
        **DIRECT,
    }


for count, strength in product((2, 4, 8), (1, 1e6)):
    problem = vector_networks(PETSc.Options().getInt("n", 20), count, strength)
    say(f"\n{count} networks, exchange up to {strength:g}, {problem.space.dim()} unknowns")
    Bench(problem, components=count).compare(peers(count))
