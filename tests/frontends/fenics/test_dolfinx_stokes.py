"""Stokes flow coupled to porous tissue in DOLFINx, described to the PC by a table of forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from checks import COMM, MUMPS, OURS, checked_iterations, ksp_for, largest_error
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from test_dolfinx import OLD, element, space_of
from ufl import div, dot, grad, inner, sym
from viewing import Viewed

import petsc_mpet

HAS_ENTITY_MAPS = tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 10)


@pytest.mark.three_ranks
@pytest.mark.parametrize("more", [{}, {"pc_mpet_max_factor_size": 0}], ids=["factor", "multigrid"])
def test_two_velocities_on_one_mesh(more):
    square = mesh.create_unit_square(COMM, 24, 24)
    V, Q = (space_of(square, element(square, name, "CG", k)) for name, k in (("u", 2), ("p", 1)))
    (u, p), (v, q) = ((kind(V), kind(Q)) for kind in (ufl.TrialFunction, ufl.TestFunction))
    viscous, drag = inner(sym(grad(u)), grad(v)) + dot(u, v), 1e4 * dot(u, v)
    terms = [
        [viscous + drag, -drag, -p * div(v)],
        [-drag, viscous / 100 + drag, -p * div(v)],
        [-div(u) * q, -div(u) * q, None],
    ]
    spaces = V, V.clone(), Q

    def block(i, j):
        own = {v: ufl.TestFunction(spaces[i]), u: ufl.TrialFunction(spaces[j])}
        own = {
            old if k < 2 else new: x
            for (old, x), new, k in zip(own.items(), (q, p), (i, j), strict=True)
        }
        return None if terms[i][j] is None else ufl.replace(terms[i][j] * ufl.dx, own)

    a = [[block(i, j) for j in range(3)] for i in range(3)]
    A = (
        petsc.assemble_matrix_block(fem.form(a))
        if OLD
        else petsc.assemble_matrix(fem.form(a), kind="mpi")
    )
    A.assemble()
    b, ksp = A.createVecLeft(), ksp_for(A, OURS | more)
    b.array[:] = np.cos(np.arange(*b.owner_range) / 50)
    petsc_mpet.set_form(ksp.pc, a)
    sizes = [x.dofmap.index_map.size_local * x.dofmap.index_map_bs for x in spaces]
    assert checked_iterations(ksp, b, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])) <= 30
    assert Viewed(ksp).form == "monolithic" and not Viewed(ksp).is_factored_whole
    assert bool(Viewed(ksp).levels) == bool(more)


class Channel:
    """A fluid above a tissue with two networks, in SI units. Each region has its own submesh."""

    def __init__(self, n, convection):
        square = mesh.create_unit_square(COMM, n, n, ghost_mode=mesh.GhostMode.shared_facet)
        sides = [lambda x: x[1] > 0.5 - 1e-9, lambda x: x[1] < 0.5 + 1e-9]
        cells = [mesh.locate_entities(square, 2, side) for side in sides]
        (water, brain), self.maps = zip(
            *(mesh.create_submesh(square, 2, x)[:2] for x in cells), strict=True
        )
        count = square.topology.index_map(2)
        regions = np.full(count.size_local + count.num_ghosts, 2, np.int32)
        regions[cells[0]] = 1
        dx = ufl.Measure(
            "dx",
            square,
            subdomain_data=mesh.meshtags(
                square, 2, np.arange(len(regions), dtype=np.int32), regions
            ),
        )
        dS = ufl.Measure("dS", square, subdomain_data=[(1, _interface(square, regions))])(1)

        fields = ("u", 2, water), ("p", 1, water), ("u", 2, brain), *[("p", 1, brain)] * 3
        spaces = [space_of(part, element(part, name, "CG", k)) for name, k, part in fields]
        W = ufl.MixedFunctionSpace(*spaces)
        self.w = u, pf, d, p0, p1, p2 = [fem.Function(space) for space in spaces]
        v, r, w, q0, q1, q2 = ufl.TestFunctions(W)
        n, dt, dilation = ufl.FacetNormal(square)("+"), 0.05, (p0 + 0.6 * p1 + 0.4 * p2) / 2e4
        F = (
            1e3 / dt * dot(u, v) + 2e-3 * inner(sym(grad(u)), grad(v)) - pf * div(v) - div(u) * r
        ) * dx(1)
        F += convection * dot(dot(grad(u), u), v) * dx(1)
        solid = 1e3 * inner(sym(grad(d)), grad(w)) + p0 * div(w) + (div(d) - dilation) * q0
        flow = dilation * (0.6 * q1 + 0.4 * q2) / dt + 1e-5 * (p1 - p2) * (q1 - q2)
        flow += 1e-10 * dot(grad(p1), grad(q1)) + 1e-6 * dot(grad(p2), grad(q2))
        F += (solid + flow - (0.1 + ufl.SpatialCoordinate(square)[0]) * q2) * dx(2)
        slip, test = u("+") - d("-") / dt, v("+") - w("-")
        F += (
            1e3 * dot(slip - dot(slip, n) * n, test)
            + p1("-") * dot(test, n)
            - dot(slip, n) * q1("-")
        ) * dS
        self.F = ufl.extract_blocks(F)
        self.J = ufl.extract_blocks(ufl.derivative(F, self.w, ufl.TrialFunctions(W)))

        def wall(x):
            return np.isclose(x[0], 0) | np.isclose(x[1], 0)

        self.bcs = [
            fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(spaces[k], wall), spaces[k])
            for k in (0, 2)
        ]

    def solved(self, prefix, options):
        for part in self.w:
            part.x.array[:] = 0
        newton = {"snes_rtol": 1e-11, "snes_atol": 0, "snes_error_if_not_converged": True}
        problem = petsc.NonlinearProblem(
            self.F,
            self.w,
            J=self.J,
            bcs=self.bcs,
            entity_maps=self.maps,
            kind="mpi",
            petsc_options_prefix=prefix,
            petsc_options=newton | (options or {}),
        )
        (problem if options else petsc_mpet.configure(problem, self.J)).solve()
        snes = problem.solver
        return [
            x.x.petsc_vec.array.copy() for x in self.w
        ], snes.getLinearSolveIterations() / snes.its


def _interface(square, regions):
    """Return (cell, local facet) for both sides of each interface facet, the fluid's side first."""
    facets = mesh.locate_entities(square, 1, lambda x: np.isclose(x[1], 0.5))
    facets = facets[facets < square.topology.index_map(1).size_local]
    for pair in (1, 2), (2, 1):
        square.topology.create_connectivity(*pair)
    pairs = fem.compute_integration_domains(
        fem.IntegralType.interior_facet, square.topology, facets
    ).reshape(-1, 2, 2)
    turned = regions[pairs[:, 0, 0]] != 1
    pairs[turned] = pairs[turned, ::-1]
    return pairs.ravel()


@pytest.mark.skipif(not HAS_ENTITY_MAPS, reason="It is written for the submeshes of DOLFINx 0.10.")
@pytest.mark.parametrize("convection", [0, 1e3])
def test_two_submeshes(convection):
    channel = Channel(16, convection)
    (found, count), (right, _) = channel.solved("ours_", None), channel.solved("direct_", MUMPS)
    assert largest_error(found, right) < 1e-6 and 2 < count <= 30
