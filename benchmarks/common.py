"""What the benchmarks share: configs, the convergence score, fresh processes and tables."""

import multiprocessing
import platform
import resource
import time
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"


def read_config(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text())


def make_model(settings: dict[str, Any]) -> Any:
    """A `Model` from the keys that `nemo-jax fit --config` takes."""
    from nemo_jax._cli.config import build

    return build(settings)[0]


def score(draws: Any, grid: np.ndarray, leading: int) -> Any:
    """Worst ESS and R-hat over the mean, the noise sd and the leading eigenpairs."""
    from nemo_jax._curves.interpolation import trapezoid
    from nemo_jax._draws.verdict import judge
    from nemo_jax._posterior.identified import eigenpairs

    found = {name: np.asarray(draws[name]) for name in ("mu", "sigma") if name in draws}
    sizes, functions = eigenpairs(
        np.asarray(draws["loadings"]), trapezoid(np.asarray(grid)), leading
    )
    return judge(found | {"sizes": sizes, "functions": functions})


@contextmanager
def sweeping() -> Iterator[list[float]]:
    """A list that gains the seconds of each call that advances chains, with any compiling."""
    from nemo_jax._chains.running.engine import Engine

    advance, spent = Engine.advance, []

    def clocked(engine: Engine, runs: list) -> None:
        began = time.perf_counter()
        advance(engine, runs)
        spent.append(time.perf_counter() - began)

    with patch.object(Engine, "advance", clocked):
        yield spent


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call with nothing imported, compiled or allocated yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_megabytes() -> float:
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    """As Markdown."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(c, "")) for c in columns] for row in rows),
    ]
    print(f"\n## {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
