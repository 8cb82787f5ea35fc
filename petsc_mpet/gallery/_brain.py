"""A pulsating brain with four fluid networks, after Piersanti and Rognes's Waterscapes code."""

from typing import Any

import firedrake as fd
import numpy as np

from .._model import Parameters
from ._meshes import check_tags, layered_mesh, sphere_points, triangles_of
from ._problem import Problem, mpet_problem

# One millimetre of mercury, in Pa.
MMHG = 133.322


def shell_mesh(refinement: int = 2, layers: int | None = None, comm: Any = fd.COMM_WORLD) -> Any:
    """Return a tetrahedral mesh of a spherical shell, as an idealized brain for ``brain``.

    The outer sphere has the radius 100 and the boundary tag 1. The inner sphere has the radius 30
    and the tag 2. In millimetres, they stand for the skull and the ventricles.

    Parameters
    ----------
    refinement : int, default 2
        Each sphere is an icosahedron whose triangles are split into four this many times.
    layers : int, optional
        The number of layers of cells between the spheres. The default is ``2**refinement``.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The mesh's communicator.

    Returns
    -------
    firedrake.MeshGeometry
        A mesh of ``60 * 4**refinement * layers`` tetrahedra.

    Examples
    --------
    >>> from petsc_mpet import gallery
    >>> gallery.shell_mesh(1).num_cells()
    480
    """
    layers = layers or 2**refinement
    points = sphere_points(refinement)
    vertices = np.geomspace(30, 100, layers + 1)[:, None, None] * points
    return layered_mesh(
        vertices, triangles_of(points), lambda x: 1 if np.linalg.norm(x) > 50 else 2, comm
    )


def brain(mesh: Any, *, skull: Any = 1, ventricles: Any = 2, exchange: float = 1e-6) -> Problem:
    """Return a pulsating brain with four fluid networks, in units of mm, Pa and s.

    The tissue is nearly incompressible, with Young's modulus 1500 Pa and Poisson's ratio 0.4999. A
    heartbeat lasts 1 s, and the time step is 0.0125 s. The model follows the Waterscapes code of
    Piersanti and Rognes.

    The displacement is zero on the skull, where the arterial pressure is 70 + 10 sin(2πt) mmHg. On
    both the skull and the ventricles, the extracellular pressure is 3 + 2 sin(2πt) mmHg and the
    venous pressure is 6 mmHg. The pulsating part of the extracellular pressure also pushes on the
    ventricles' wall. All other boundary conditions of the networks are zero flux.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry
        A mesh of the tissue in millimetres, such as one from ``shell_mesh``.
    skull : int or tuple of int, default 1
        The mesh's boundary tags for the outer surface.
    ventricles : int or tuple of int, default 2
        The mesh's boundary tags for the ventricles' wall.
    exchange : float, default 1e-6
        The exchange coefficient in 1/(Pa s). It couples the capillaries to each of the other three
        networks, and the extracellular space to the veins.

    Returns
    -------
    Problem
        The first time step, from a state of rest. The fields are the displacement, the total
        pressure, and the extracellular, arterial, venous and capillary pressures.

    Raises
    ------
    MPETError
        If the mesh lacks one of the tags, or ``exchange`` is negative.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> problem = gallery.brain(gallery.shell_mesh(1))
    >>> _ = problem.solver(petsc_mpet.solver_parameters()).solve()
    >>> [field.name() for field in problem.solution.subfunctions[2:]]
    ['extracellular', 'arterial', 'venous', 'capillary']
    """
    check_tags(mesh, skull=skull, ventricles=ventricles)
    # The networks are extracellular (e), arterial (a), venous (v) and capillary (c), in that order.
    # `exchange` lists the pairs ea, ev, ec, av, ac and vc.
    parameters = Parameters(
        youngs_modulus=1500,
        poisson_ratio=0.4999,
        dt=0.0125,
        storage=[3.9e-4, 2.9e-4, 1.5e-5, 2.9e-4],
        alpha=[0.49, 0.25, 0.01, 0.25],
        conductivity=[1.57e-5, 0.0375, 0.0375, 0.0375],
        exchange=exchange * np.array([0, 1, 1, 0, 1, 1]),
    )
    problem = mpet_problem(mesh, 4, parameters)
    W, pulse = problem.space, fd.sin(2 * np.pi * problem.time)
    extracellular, arterial, venous = MMHG * (3 + 2 * pulse), MMHG * (70 + 10 * pulse), MMHG * 6
    problem.bcs = [fd.DirichletBC(W.sub(0), 0, skull), fd.DirichletBC(W.sub(3), arterial, skull)]
    for surface in skull, ventricles:
        problem.bcs.append(fd.DirichletBC(W.sub(2), extracellular, surface))
        problem.bcs.append(fd.DirichletBC(W.sub(4), venous, surface))

    # The tissue starts undeformed, at these resting pressures. The normal stress on the ventricles'
    # wall balances that state, plus the change of the extracellular pressure from its resting
    # value.
    resting = MMHG * np.array([3, 70, 6, 38])
    total = -resting @ [0.49, 0.25, 0.01, 0.25]  # The total pressure λ div u − α·p, for u = 0.
    for part, value in zip(problem.previous.subfunctions[1:], [total, *resting], strict=True):
        part.assign(value)
    problem.solution.assign(problem.previous)
    names = "extracellular", "arterial", "venous", "capillary"
    for part, name in zip(problem.solution.subfunctions[2:], names, strict=True):
        part.rename(name)
    normal_stress = total - (extracellular - resting[0])
    v = fd.TestFunctions(W)[0]
    problem.L += normal_stress * fd.inner(fd.FacetNormal(mesh), v) * fd.ds(ventricles)
    return problem
