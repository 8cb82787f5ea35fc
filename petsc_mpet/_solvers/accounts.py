"""Recording the memory and the time that each block's solver takes, for the summary."""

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
    """Enter a block in the report, with the time and the memory of building its solver."""
    record, memory, start = BlockRecord(name, description), allocated_bytes(), perf_counter()
    yield record
    record.memory = allreduce(solvers.comm.tompi4py(), max(allocated_bytes() - memory, 0))
    record.set_up_seconds = perf_counter() - start
    solvers.report.blocks.append(record)


def timed(operator: Operator, record: BlockRecord) -> Operator:
    """Return the operator with a clock round it, which adds to the record."""

    def with_clock(apply: Callable[[NDArray], NDArray]) -> Callable[[NDArray], NDArray]:
        def apply_and_time(values: NDArray) -> NDArray:
            start = perf_counter()
            result = apply(values)
            record.seconds += perf_counter() - start
            return result

        return apply_and_time

    return Operator(with_clock(operator.apply), with_clock(operator.apply_transpose))


def accounted(name: str, build: Callable[[], Selected], solvers: InnerSolvers) -> Selected:
    """Select a block's solver, enter it in the report, and return it with a clock round it."""
    with accounting(name, "", solvers) as record:
        selected = build()
    record.solver, record.is_weak = selected.name, not selected.is_good
    record.steps = selected.convergence.steps if selected.convergence else None
    operator = timed(selected.solver.operator, record)
    return replace(selected, solver=replace(selected.solver, operator=operator))


def accounted_operator(
    name: str, description: str, build: Callable[[], Operator], solvers: InnerSolvers
) -> Operator:
    """Do as `accounted` does, for a solver that is neither chosen nor measured."""
    with accounting(name, description, solvers) as record:
        return timed(build(), record)
