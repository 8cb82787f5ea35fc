"""The short report on one solve that `-pc_mpet_summary` prints."""

from dataclasses import dataclass
from textwrap import wrap

from .._policy import Rebuild
from .._report import BlockRecord

_MOST_LINES, _WIDTH = 25, 100

# With more fields, only those with the largest errors are listed.
_MOST_ERRORS = 4

_REBUILT = {
    Rebuild.NOTHING: "nothing was rebuilt",
    Rebuild.OPERATOR_COPY: "the operator has changed a little, and all solvers were reused",
    Rebuild.FLUID_SOLVERS: "all solvers but any for the displacement were rebuilt",
    Rebuild.FLUID_CHOICES: "all solvers but any for the displacement were chosen and built anew",
    Rebuild.ALL_SOLVERS: "all solvers were rebuilt",
    Rebuild.ALL_CHOICES: "all solvers were chosen and built anew",
    Rebuild.FALLBACK: "the method was too slow, and was replaced by its fallback",
    Rebuild.METHOD: "everything was built from scratch",
}


@dataclass(frozen=True)
class Summary:
    """Plain data, so that one rank alone can print it. The times are that rank's."""

    prefix: str
    fields: str
    unknowns: int
    ranks: int
    form: str
    decisions: list[str]
    blocks: list[BlockRecord]
    rebuilt: Rebuild
    has_kept_solvers: bool
    set_up_seconds: float
    solve_seconds: float
    iterations: int
    reason: str
    test: str
    errors: dict[str, float]
    is_measured: bool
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
        return "\n".join(head + decisions[: _MOST_LINES - len(head) - len(tail)] + tail)

    def _table(self) -> list[str]:
        """A block's steps are those that GMRES needs on a random error."""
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
        largest = sorted(self.errors, key=self.errors.__getitem__)[-_MOST_ERRORS:]
        listed = ", ".join(f"{name} {x:.0e}" for name, x in self.errors.items() if name in largest)
        more = ", and less in the other fields" * (len(self.errors) > _MOST_ERRORS)
        return f"{'measured' if self.is_measured else 'estimated'}: {listed}{more}"


def _entry(label: str, text: str, most_lines: int) -> list[str]:
    first, others = f"  {label:8}", " " * 10
    return wrap(text, _WIDTH, initial_indent=first, subsequent_indent=others, max_lines=most_lines)
