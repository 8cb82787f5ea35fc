"""Format the report on one solve that `-pc_mpet_summary` prints and `summary` returns."""

from dataclasses import dataclass
from textwrap import wrap

from .._policy import Rebuild
from .._report import BlockRecord

_MAX_LINES, _WIDTH = 25, 100

# The errors of at most this many fields are listed: those with the largest errors.
_MAX_ERRORS = 4

_REBUILT = {
    Rebuild.NOTHING: "nothing was rebuilt",
    Rebuild.OPERATOR_COPY: "the operator has changed a little, and all solvers were reused",
    Rebuild.FLUID_SOLVERS: "all solvers except the displacement's were rebuilt",
    Rebuild.FLUID_CHOICES: "all solvers except the displacement's were chosen again and rebuilt",
    Rebuild.ALL_SOLVERS: "all solvers were rebuilt",
    Rebuild.ALL_CHOICES: "all solvers were chosen again and rebuilt",
    Rebuild.FALLBACK: "the method was too slow, and was replaced by the fallback method",
    Rebuild.METHOD: "everything was built from scratch",
}


@dataclass(frozen=True)
class Summary:
    """The facts about one solve. `str` formats them in at most 25 lines.

    This is plain data, so that one rank can print it without the others. The times are those of
    that rank.
    """

    prefix: str
    """The KSP's options prefix."""
    fields: str
    """A description of the fields and their roles."""
    unknowns: int
    ranks: int
    form: str
    """The preconditioner's type, such as "triangular" or "monolithic"."""
    decisions: list[str]
    """The set-up's choices with their reasons. As many are printed as fit in the 25 lines."""
    blocks: list[BlockRecord]
    rebuilt: Rebuild
    has_kept_solvers: bool
    """Whether some solvers were built for an earlier operator."""
    set_up_seconds: float
    solve_seconds: float
    iterations: int
    reason: str
    """The name of the KSP's converged reason."""
    test: str
    """A description of the convergence test. It is printed if there are no `errors`."""
    errors: dict[str, float]
    """The relative error of each field, by the field's name."""
    is_measured: bool
    """Whether the errors were measured by iterative refinement, and not only estimated."""
    diagnosis: str | None
    """Why the solve has failed or was slow, and what to try."""

    def __str__(self) -> str:
        kept = "; some solvers are from an earlier operator" * self.has_kept_solvers
        prefix = f" ({self.prefix})" * bool(self.prefix)
        ranks = f"{self.ranks} ranks" if self.ranks > 1 else "1 rank"
        head = [
            f"petsc_mpet summary{prefix}: {self.unknowns} unknowns on {ranks}",
            *_entry("fields", self.fields, 1),
            *_entry("method", self.form + " block form" * (self.form != "monolithic"), 1),
        ]
        tail = [
            *self._table(),
            *_entry("set-up", f"{self.set_up_seconds:.2g} s; {_REBUILT[self.rebuilt]}{kept}", 2),
            *_entry(
                "solve",
                f"{self.solve_seconds:.2g} s; {self.iterations} iterations; {self.reason}",
                1,
            ),
            *_entry("errors", self._errors(), 2),
            *_entry("cause", self.diagnosis or "", 6),
        ]
        decisions = [line for text in self.decisions for line in _entry("", text, 1)]
        return "\n".join(head + decisions[: _MAX_LINES - len(head) - len(tail)] + tail)

    def _table(self) -> list[str]:
        """Return the lines of the table of block solvers.

        The column "steps" has the GMRES iterations that remove 99% of a random error in the block.
        """
        rows = [("block", "solver", "steps", "built in", "of solve", "memory")]
        for block in self.blocks:
            steps = "-" if block.steps is None else f"{block.steps:.1f}" + " (weak)" * block.is_weak
            share = block.seconds / self.solve_seconds
            costs = f"{block.set_up_seconds:.2g} s", f"{share:.0%}", f"{block.memory / 1e6:.1f} MB"
            rows.append((block.name, block.solver, steps, *costs))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def _errors(self) -> str:
        if not self.errors:
            return f"not estimated; the convergence test is {self.test}"
        largest = sorted(self.errors, key=self.errors.__getitem__)[-_MAX_ERRORS:]
        listed = ", ".join(f"{name} {x:.0e}" for name, x in self.errors.items() if name in largest)
        more = ", and less in the other fields" * (len(self.errors) > _MAX_ERRORS)
        return f"{'measured' if self.is_measured else 'estimated'}: {listed}{more}"


def _entry(label: str, text: str, max_lines: int) -> list[str]:
    """Return `text` behind its label, wrapped and cut to at most `max_lines` lines."""
    first, others = f"  {label:8}", " " * 10
    return wrap(text, _WIDTH, initial_indent=first, subsequent_indent=others, max_lines=max_lines)
