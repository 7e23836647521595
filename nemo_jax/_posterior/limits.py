"""How much may be asked at once. More is refused before any of the work."""

from nemo_jax._errors import DataError
from nemo_jax._memory import require_memory

# Each is far beyond what a table or a plot can show, and takes minutes to compute.
MOST_TIMES, MOST_CENTILES, MOST_GROUPS, MOST_ROWS = 100_000, 1000, 2000, 500_000
COPIES = 4  # of an answer's draws, that exist at once while its band is found
SMALL = 10**8  # bytes, which are not worth asking the system about


def check_count(what: str, asked: int, most: int) -> None:
    if asked > most:
        raise DataError(
            f"That asks for {asked:,} {what}, and one call takes at most {most:,}. Ask for fewer, "
            "or in parts."
        )


def check_table(rows: int, draws: int) -> None:
    """For a table of functions, with a row for each time of each group, factor or centile."""
    check_count("rows", rows, MOST_ROWS)
    check_memory(rows, draws)


def check_memory(rows: int, numbers_a_row: int) -> None:
    needed = 8 * COPIES * rows * numbers_a_row
    if needed > SMALL:
        require_memory(f"Those {rows:,} rows need", needed, "Ask for fewer, or in parts.")
