"""The progress log, in pyproximal's look. Under MPI only rank 0 prints."""

from collections.abc import Sequence
from typing import Any

from ..operators._vectors import local_parts

_RULE = "-" * 85


class Log:
    def __init__(self, rank: int) -> None:
        self._silent = rank != 0

    def _print(self, *lines: str) -> None:
        if not self._silent:
            print(*lines, sep="\n", flush=True)

    def header(self, title: str, description: Sequence[str], columns: Sequence[str]) -> None:
        self._print(title, _RULE, *description, _RULE, "", f"{'Itn':>6}" + "".join(f"{c:>13}" for c in columns))

    def row(self, iteration: int, values: Sequence[Any]) -> None:
        cells = (f"{value:13.1e}" if isinstance(value, complex) else f"{value:13.4e}" for value in values)
        self._print(f"{iteration:6d}" + "".join(cell if cell[0] == " " else " " + cell for cell in cells))

    def footer(self, iterations: int, seconds: float) -> None:
        self._print(f"\nIterations = {iterations}        Total time (s) = {seconds:.2f}", _RULE, "")


def first_entry(x: Any) -> Any:
    entries = next(local_parts(x)).ravel()
    return entries[0].item() if entries.size else float("nan")
