"""Parse the `-ksp_view` output of a solver, from Firedrake, FEniCS or plain petsc4py.

The tests read that output through this file, so that only this file depends on its wording.
"""

import re
import tempfile
from pathlib import Path


def view(thing):
    """Return, on every rank, what `-ksp_view` prints for a KSP or for a solver that has a SNES."""
    # Imported late, because the finite element library under test has to initialize PETSc.
    from petsc4py import PETSc

    ksp = thing.snes.ksp if hasattr(thing, "snes") else thing
    comm = ksp.comm.tompi4py()
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(f"{folder}/view")
        viewer = PETSc.Viewer().createASCII(path, comm=comm)
        ksp.view(viewer)
        viewer.destroy()
        return comm.bcast(Path(path).read_text() if comm.rank == 0 else None)


class Viewed:
    """The properties of a solver, parsed from its `-ksp_view` output.

    An attribute that tests for the presence of a phrase would silently become always false if the
    phrase were reworded. Each attribute must therefore be asserted to be true in some test, or be
    read from a line that every view has.
    """

    def __init__(self, thing):
        self._text = text = view(thing)
        self.pcs = dict(re.findall(r"PC Object: \(\S*?mpet_(\w+)_\).*\n\s+type: (\w+)", text))
        """The type of each inner PC, keyed by the part of its options prefix after `mpet_`."""
        self.block_sizes = set(map(int, re.findall(r"\bbs=(\d+)", text)))
        self.form = self._word(r"type: (triangular|diagonal|naive|monolithic)")
        self.networks = self._word(r"networks: (congruence|coupled|one at a time)")
        self.source_of_p = self._word(r"P, from the (\w+)")
        """Whether the congruence's matrix P comes from the "parameters" or from the "operator"."""
        networks = {kind for name, kind in self.pcs.items() if name.startswith("network")}
        self.has_factored_networks = bool(networks & {"lu", "cholesky"})
        self.has_degree_1_level = "degree-1 level" in text
        self.has_local_motions = "correction by local motions" in text
        self.has_incomplete_factor = "an incomplete factor around" in text
        self.has_splines = "and splines" in text
        self.is_hybridized = "fluxes: hybridized" in text
        self.is_symmetrized = "nearest MPET system" in text
        self.ignores_jp = "(of J," in text
        """Whether the fields were found from the Jacobian J, because Jp leaves them uncoupled."""
        self.long_waves_on_the_load = "second term on the pressure that loads" in text
        self.keeps_promise = {"each": True, "PETSc": False}.get(self._word(r"test: (\w+)"))
        """Whether the convergence test bounds each field's error (True) or is PETSc's (False)."""
        self.why_monolithic = self._word(r"monolithic, as (.*)")
        self.is_factored_whole = "the cycle would take too many" in text
        """Whether the monolithic cycle has fallen back to a factorization of the whole system."""
        sizes = self._word(r"system: levels of ([\d, ]+) unknowns")
        self.levels = list(map(int, sizes.split(","))) if sizes else []
        """The number of unknowns on each level of the monolithic method's aggregation multigrid."""
        self.failure = self._word(r"not converged: (.*)")

    @property
    def drift(self):
        """How far the operator has drifted since its solvers were built, or 0 if they are new."""
        line = self._word(r"solvers: (.*)")
        return 0 if line == "built for this operator" else float(line.split("a drift of")[1])

    def fields(self, role):
        """Return the indices of the fields that have this role, such as "displacement"."""
        listed = self._word(rf"fields: .*?{role} ([\d, ]+)")
        return list(map(int, re.findall(r"\d+", listed)))

    def parameter(self, name):
        return float(self._word(rf"\b{name} = ([\d.e+-]+)"))

    def _word(self, pattern):
        """Return the first group of the pattern's first match, or None if there is no match."""
        found = re.search(pattern, self._text)
        return found and found[1]
