"""Recording the memory and the time that each block's solver takes, for `-pc_mpet_summary`.

A *block* is one of the matrices that the preconditioner solves with, such as the displacement
block. Each gets a `BlockRecord` in `solvers.report`, which becomes one line of the summary.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

from numpy.typing import NDArray

from .._petsc import allocated_bytes, allreduce
from .._report import BlockRecord
from .inner import InnerSolvers
from .operators import Operator
from .selection import Selected


@contextmanager
def accounting(name: str, description: str, solvers: InnerSolvers) -> Iterator[BlockRecord]:
    """Add a block to the report, with the time and the memory that the `with` body takes."""
    record, memory, start = BlockRecord(name, description), allocated_bytes(), perf_counter()
    yield record
    record.memory = allreduce(solvers.comm.tompi4py(), max(allocated_bytes() - memory, 0))
    record.set_up_seconds = perf_counter() - start
    solvers.report.blocks.append(record)


def timed(operator: Operator, record: BlockRecord) -> Operator:
    """Return the operator wrapped so that each application adds its time to the record."""

    def with_clock(apply: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
        def apply_and_time(values: NDArray) -> NDArray:
            start = perf_counter()
            result = apply(values)
            record.seconds += perf_counter() - start
            return result

        return apply_and_time

    return Operator(with_clock(operator.apply), with_clock(operator.apply_transpose))


def accounted(name: str, build: Callable[[], Selected], solvers: InnerSolvers) -> Selected:
    """Call `build` to select a block's solver, add the block to the report, and time the solver.

    The record also gets the chosen solver's name and its measured convergence.
    """
    with accounting(name, "", solvers) as record:
        selected = build()
    record.solver, record.is_weak = selected.name, not selected.is_good
    record.steps = selected.convergence.steps if selected.convergence else None
    operator = timed(selected.solver.operator, record)
    return replace(selected, solver=replace(selected.solver, operator=operator))


def accounted_operator(
    name: str, description: str, build: Callable[[], Operator], solvers: InnerSolvers
) -> Operator:
    """Call `build`, add the block to the report, and return the solver wrapped in a timer.

    This is `accounted` for a solver that is not selected from candidates, and so is not measured.
    """
    with accounting(name, description, solvers) as record:
        return timed(build(), record)
