"""Markdown tables, with notes and the checks that failed."""

from dataclasses import dataclass, field


@dataclass
class Report:
    """What one run found."""

    tables: dict[str, list[dict[str, str]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def row(self, table: str, cells: dict[str, str]) -> None:
        """Adds a row, whose keys are the table's columns."""
        self.tables.setdefault(table, []).append(cells)

    def check(self, what: str, value: float, limit: float) -> str:
        """The value as a cell. One that is above the limit, or NaN, fails the run."""
        if value <= limit:
            return f"{value:.0e}"
        self.failures.append(f"{what} is {value:.1e}, and may be {limit:.0e}")
        return f"**{value:.0e}**"

    def markdown(self) -> str:
        """The tables and the notes."""
        lines = []
        for title, rows in self.tables.items():
            header = list(rows[0])
            rule = ["---", *["---:"] * (len(header) - 1)]
            table = [header, rule, *([row[column] for column in header] for row in rows)]
            lines += [f"### {title}", "", *(f"| {' | '.join(cells)} |" for cells in table), ""]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])
