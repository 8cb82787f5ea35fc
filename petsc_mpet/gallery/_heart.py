"""Perfusion of heart muscle at finite strain: a nonlinear problem for Newton's method."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, grad, inner

from ._meshes import check_tags, layered_mesh, sphere_points, triangles_of
from ._problem import Problem


class NonlinearProblem(Problem):
    """One time step of a nonlinear problem: `L` is the residual, and `a` is its Jacobian."""

    def solver(
        self, solver_parameters: Mapping[str, Any], constant_jacobian: bool = False, **keywords: Any
    ) -> fd.NonlinearVariationalSolver:
        """Return a Newton solver that writes into `solution`. `constant_jacobian` is ignored."""
        problem = fd.NonlinearVariationalProblem(self.L, self.solution, self.bcs, J=self.a)
        return fd.NonlinearVariationalSolver(
            problem, solver_parameters=solver_parameters, **keywords
        )


def ventricle_mesh(refinement: int) -> Any:
    """Return half an ellipsoidal shell, in mm.

    The boundary tags are 1 for the flat base, 2 for the inner wall and 3 for the outer wall.
    """
    points = sphere_points(refinement, octahedron=True)
    triangles = triangles_of(points)
    triangles = triangles[(points[triangles, 2] < 1e-9).all(axis=1)]
    inside, outside = np.array([[20, 20, 60], [32, 32, 70]])
    axes = np.linspace(inside, outside, max(refinement, 1) + 1)

    def tag(x: np.ndarray) -> int:
        return 1 if x[2] > -1e-9 else 2 if np.linalg.norm(x / inside) < 1 else 3

    return layered_mesh(axes[:, None] * points, triangles, tag, fd.COMM_WORLD)


def heart(mesh: Any = 3, *, base: Any = 1, cavity: Any = 2) -> Problem:
    """Return a perfused heart ventricle at finite strain, in units of mm, kPa and s.

    The muscle is a neo-Hookean solid with one fluid network, whose permeability grows as the cube
    of the volume ratio det F. Blood enters the muscle from arteries, and the blood in the cavity
    pushes on the inner wall. During the first four time steps of 0.05 s, the arterial pressure
    rises to 12 kPa and the cavity's pressure to 1.5 kPa. Both then stay constant.

    Parameters
    ----------
    mesh : firedrake.MeshGeometry or int, default 3
        A mesh of the muscle in millimetres. An integer selects an idealized ventricle, half an
        ellipsoidal shell, whose surface is refined that many times.
    base : int or tuple of int, default 1
        The boundary tags on which the displacement and the pressure are zero.
    cavity : int or tuple of int, default 2
        The boundary tags of the inner wall.

    Returns
    -------
    Problem
        The first time step of a nonlinear problem, for the displacement and the pressure. Its ``L``
        is the residual, its ``a`` is the Jacobian, and its ``solver`` returns a
        ``NonlinearVariationalSolver``. Its ``time`` counts the steps from 1, and its ``parameters``
        are None.

    Raises
    ------
    MPETError
        If the mesh lacks one of the tags.

    Examples
    --------
    >>> import petsc_mpet
    >>> from petsc_mpet import gallery
    >>> solver = gallery.heart(2).solver(petsc_mpet.solver_parameters())
    >>> _ = solver.solve()
    >>> solver.snes.getConvergedReason() > 0
    True
    """
    mesh = ventricle_mesh(mesh) if isinstance(mesh, int) else mesh
    check_tags(mesh, base=base, cavity=cavity)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    solution, previous, time = fd.Function(W), fd.Function(W), fd.Constant(1.0)
    for part, name in zip(solution.subfunctions, ("displacement", "pressure"), strict=True):
        part.rename(name)
    (u, p), (old_u, old_p), (v, q) = fd.split(solution), fd.split(previous), fd.TestFunctions(W)
    mu, lmbda, storage, conductivity, dt = map(fd.Constant, (10, 30, 0.01, 20, 0.05))
    inflow, outflow = fd.Constant(0.3), fd.Constant(0.2)
    filling = fd.sin(np.pi * fd.min_value(time, 4) / 8)
    arterial, cavity_pressure = 12 * filling, 1.5 * filling

    one = fd.Identity(len(u))
    F = one + grad(u)
    J, inverse = fd.det(F), fd.inv(F)
    stress = mu * F + (lmbda * fd.ln(J) - mu - p * J) * inverse.T
    content = J - fd.det(one + grad(old_u)) + storage * (p - old_p)
    darcy = conductivity * J**3 * J * dot(inverse.T * grad(p), inverse.T * grad(q))
    source = inflow * (arterial - p) - outflow * p
    L = (inner(stress, grad(v)) - content * q - dt * (darcy - source * q)) * fd.dx(degree=4)
    normal = J * inverse.T * fd.FacetNormal(mesh)
    L += cavity_pressure * dot(normal, v) * fd.ds(cavity, degree=4)
    bcs = [fd.DirichletBC(W.sub(0), 0, base), fd.DirichletBC(W.sub(1), 0, base)]
    return NonlinearProblem(fd.derivative(L, solution), L, solution, previous, None, bcs, time)
