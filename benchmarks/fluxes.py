"""Time petsc_mpet, PCFIELDSPLIT and direct solvers on `gallery.well`, which has flux unknowns.

-n 15    the number of cells along each edge of the cube
"""

from functools import partial

from _fieldsplit import SMOOTHERS, add_degree_one, solid_options
from _harness import DIRECT, Bench, Contender, boomeramg, say
from firedrake.petsc import PETSc

from petsc_mpet import gallery

# One BoomerAMG cycle for each network's pressure.
EACH = (
    {"ksp_type": "preonly", "pc_type": "fieldsplit"}
    | boomeramg("fieldsplit_0_")
    | boomeramg("fieldsplit_1_")
)


def selfp(problem: gallery.Problem, pressures: dict) -> list[Contender]:
    """Return a PCFIELDSPLIT solver with PETSc's `selfp` Schur complement for the pressures.

    `pressures` has the options for that Schur complement. The displacement gets a two-level
    multigrid cycle like MPETPC's, and the fluxes get SOR.
    """
    options = {
        "ksp_type": "gmres",
        "ksp_gmres_restart": 300,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "lower",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_uz": {
            "ksp_type": "preonly",
            "pc_type": "fieldsplit",
            "pc_fieldsplit_type": "additive",
            "fieldsplit_u": solid_options(SMOOTHERS[0]),
            "fieldsplit_z": {"ksp_type": "preonly", "pc_type": "sor", "pc_sor_its": 2},
        },
        "fieldsplit_p": pressures,
    }
    return [Contender(options, partial(prepare, problem), limit=300)]


def prepare(problem: gallery.Problem, ksp: PETSc.KSP) -> None:
    u, z1, z2, p1, p2 = problem.space.dof_dset.field_ises
    ksp.pc.setFieldSplitIS(("uz", u.sum(z1).sum(z2)), ("p", p1.sum(p2)))
    ksp.pc.setUp()
    first, second = ksp.pc.getFieldSplitSchurGetSubKSP()
    split(first, u=u.local_size, z=z1.local_size + z2.local_size)
    add_degree_one(problem, first.pc.getFieldSplitSubKSP()[0])
    if second.pc.getType() == "fieldsplit":
        split(second, **{"0": p1.local_size, "1": p2.local_size})
    second.setUp()


def split(ksp: PETSc.KSP, **sizes: int) -> None:
    """Split the KSP's local rows into consecutive fields with these names and sizes."""
    start = ksp.getOperators()[1].getOwnershipRange()[0]
    for name, size in sizes.items():
        ksp.pc.setFieldSplitIS((name, PETSc.IS().createStride(size, start, 1, comm=ksp.comm)))
        start += size
    ksp.setUp()


for exchange in 1e-14, 1e-8:
    problem = gallery.well(PETSc.Options().getInt("n", 15), exchange=exchange)
    say(f"\nexchange {exchange:g}, {problem.space.dim()} unknowns")
    peers = {
        "selfp, AMG by network": selfp(problem, EACH),
        "selfp, AMG on both": selfp(problem, boomeramg()),
        **DIRECT,
    }
    Bench(problem).compare(peers)
