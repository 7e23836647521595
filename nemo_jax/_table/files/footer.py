"""A block of text below a table, such as an instrument's summary of its run."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from nemo_jax._table.cells.scales import SUMMARIES
from nemo_jax._table.cells.text import MISSING

Row = tuple[int, list[str]]
"""A row's number in its file or sheet, and its cells."""

REMARK = re.compile(r"```|# |\w+: |(\S+ +){4}")
"""How a comment or a footnote starts, in a row that holds nothing else."""

LONGEST = 5000  # rows of a footer
_QUANTITY = re.compile(r"[^\w]*[0-9]")  # how numbers, limits, dates and clock times start


@dataclass(frozen=True)
class Shape:
    """What the rows at the top of a table have in common."""

    width: int
    quantities: list[int]  # the columns that hold numbers or times
    labelled: bool  # whether the first column is always filled
    spaced: bool  # whether it ever has several words

    @classmethod
    def of(cls, rows: Sequence[Row], width: int) -> Self:
        """Of the rows before the first that could start a footer."""
        starts = (k for k in range(1, len(rows)) if _opens(rows[k], rows[k - 1][0]))
        top = [cells for _, cells in rows[: next(starts, len(rows))]]
        columns = [[x[k] for x in top if k < len(x) and _filled(x[k])] for k in range(width)]
        quantities = [k for k, x in enumerate(columns) if x and all(map(_QUANTITY.match, x))]
        return cls(width, quantities, len(columns[0]) == len(top), any(map(_spaced, columns[0])))

    def fits(self, cells: list[str]) -> bool:
        """Whether a row could be data: it has half the table's quantities, and no words there."""
        given = [cells[k] for k in self.quantities if k < len(cells) and _filled(cells[k])]
        return (
            2 * len(given) >= len(self.quantities)
            and all(map(_QUANTITY.match, given))
            and (bool(cells[0].strip()) or not self.labelled)
            and cells[0].strip().lower().rstrip(":") not in SUMMARIES
        )


def footer_of(last: Sequence[Row], shape: Shape) -> Sequence[Row]:
    """Of a table's last rows, a final block of which none could be data."""
    start = len(last)
    while start > 1 and not shape.fits(last[start - 1][1]):
        start -= 1
    start = next((k for k in range(start, len(last)) if _opens(last[k], last[k - 1][0])), len(last))
    return last[start:] if _is_footer(last[start:], shape) else ()


def _filled(cell: str) -> bool:
    return cell.strip().lower() not in MISSING


def _spaced(cell: str) -> bool:
    return " " in cell.strip()


def _opens(row: Row, previous: int) -> bool:
    """Whether a row has words, and either follows a blank row or is a title on its own."""
    number, cells = row
    filled = [cell for cell in cells if cell.strip()]
    words = any(not _QUANTITY.match(cell) for cell in filled)
    return words and (number > previous + 1 or len(filled) == 1)


def _is_footer(block: Sequence[Row], shape: Shape) -> bool:
    """Other rules see to comments, to ids without data, and to a lone row with a slip in it."""
    sizes = [sum(bool(cell.strip()) for cell in cells) for _, cells in block]
    remarks = all(REMARK.match(cells[0]) for _, cells in block)
    ids = 0 not in shape.quantities and (shape.spaced or not any(_spaced(x[0]) for _, x in block))
    if not block or (max(sizes) == 1 and (remarks or ids)):
        return False
    words = [k for k in shape.quantities if k < len(block[0][1]) and _filled(block[0][1][k])]
    words = [k for k in words if not _QUANTITY.match(block[0][1][k])]
    return sizes[0] == 1 or 2 * sizes[0] < shape.width or len(words) > len(shape.quantities) / 2
