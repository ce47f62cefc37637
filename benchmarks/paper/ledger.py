"""An experiment's finished rows, kept in a CSV file so that a run can resume."""

import csv
import io
from pathlib import Path
from typing import Any

from benchmarks.datasets import DataError, as_plain_text

Row = dict[str, Any]
_TEXTS = ("problem", "solver", "failure")  # every other column holds numbers


class Ledger:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows: list[Row] = []
        if path.exists():
            try:
                reader = csv.DictReader(io.StringIO(as_plain_text(path.read_bytes()).decode()))
                self.rows = [_parse(row) for row in reader if any(row.values())]
            except (OSError, ValueError, TypeError, csv.Error) as error:
                raise DataError(
                    f"{path} is not as a run left it: {error}. Delete it to measure it again."
                ) from None

    def where(self, **values: Any) -> list[Row]:
        return [row for row in self.rows if values.items() <= row.items()]

    def add(self, rows: list[Row]) -> None:
        self.rows += rows
        draft = self.path.with_suffix(".part")  # so that an interruption never leaves half a row
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list({key: None for row in self.rows for key in row}))
            writer.writeheader()
            writer.writerows(self.rows)
        draft.replace(self.path)


def _parse(row: dict[str, str]) -> Row:
    parsed = {key: text if key in _TEXTS else float(text) for key, text in row.items() if text}
    if not ({"problem", "solver"} <= parsed.keys() and parsed.keys() & {"gap", "failure"}):
        raise ValueError("a row lacks its problem, its solver or its result")
    return parsed
