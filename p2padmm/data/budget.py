"""How much of a site's rows is in memory at once, so that an agent stays under 300 MB however many there are.

Python and its libraries take about 100 MB. A fit adds one of the two large budgets, a few of the small ones, and
some temporary blocks. Read each as `budget.NAME` where it is needed: tests shrink them here, so that a few hundred
rows take the paths of many millions.
"""

from collections.abc import Iterator

# The dense design matrix of a smooth loss. It is read in every round, and needs little beside it.
DESIGN_BYTES = 104 * 2**20
# Any other rows that are read again and again: the table before it is encoded, or a model's own form of it.
HELD_BYTES = 56 * 2**20
# Rows on their way from one form to the next: a run that is being sorted, or a sparse matrix that is being built.
RUN_BYTES = 16 * 2**20
# One or a few numbers for each row.
COLUMN_BYTES = 8 * 2**20
# The numbers that are worked on at once. At 4 MB, numpy's cost for each call is lost among them.
BLOCK_CELLS = 2**19
# A block has this many rows however wide it is, since products of thinner matrices are slow.
LEAST_ROWS = 64
# The cells in a part of the widest table.
_LONGEST_PART = 2**22


def rows_in_a_block(width: int) -> int:
    return max(LEAST_ROWS, BLOCK_CELLS // width)


def slices(rows: int, width: int) -> Iterator[slice]:
    """So many rows of that width, cut into blocks."""
    step = rows_in_a_block(width)
    return (slice(start, start + step) for start in range(0, rows, step))


def rows_in_a_part(columns: int) -> int:
    """How many rows are taken from a table at once.

    A cell costs more than a number, so a part has half the cells of a block. But each of its columns costs as much
    as some hundred cells, so a wide table has longer parts, up to a limit.
    """
    columns = max(columns, 4)
    return max(BLOCK_CELLS // 2 // columns, min(2 * LEAST_ROWS, max(_LONGEST_PART // columns, 1)))
