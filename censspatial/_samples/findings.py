"""What reading a table has to tell."""

from dataclasses import dataclass, field


@dataclass
class Findings:
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: dict[int, str] = field(default_factory=dict)  # the reason, by row

    def copy(self) -> "Findings":
        return Findings(list(self.notes), list(self.warnings), dict(self.left_out))
