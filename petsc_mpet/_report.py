"""What the user is told: errors, warnings, and the choices that `-ksp_view` lists."""

from dataclasses import dataclass, field


class MPETError(ValueError):
    """Input that the preconditioner cannot serve. The message names the cause and a remedy."""


class MPETWarning(UserWarning):
    """The answer will be right, but the input deserves a look."""


@dataclass
class Report:
    """Every step of the set-up writes here, and the PC passes it on."""

    lines: list[str] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    """By topic; the user hears of each topic once."""

    def note(self, *lines: str) -> None:
        self.lines += lines

    def warn(self, topic: str, message: str) -> None:
        self.warnings.setdefault(topic, message)

    def contradict(self, finding: str) -> None:
        self.warn(
            "parameters",
            f"The stated parameters contradict the operator: {finding}. "
            "The operator's own coefficients are used.",
        )

    def clear(self) -> None:
        self.lines.clear()
        self.warnings.clear()
