"""Fit the simulated cohort, and set each effect beside its truth."""

import argparse
import time
from pathlib import Path

import numpy as np
from common import peak_megabytes, print_table

import nemo_jax as nemo
from nemo_jax._cli.config import load_config


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    model, options = load_config(parser.parse_args().config)
    table, truth = nemo.simulate.cohort()
    began = time.perf_counter()
    fit = model.fit(table, **options)
    print(f"{fit}\n{time.perf_counter() - began:.0f} s, {peak_megabytes():.0f} MB")
    summary, rows = fit.summary(), []
    for name, true in truth.effects.items():
        band = fit.effect(name, simultaneous=True)
        true = true[np.triu_indices(len(true))] if true.ndim == 2 else true
        own = summary[summary.index.str.contains(f" of {name}[", regex=False)]
        inside = ((band["lower"] <= true) & (true <= band["upper"])).all()
        rows.append(
            {
                "effect": name,
                "inside its 95% simultaneous band": "yes" if inside else "no",
                "ESS": own["ess_bulk"].min(),
                "R-hat": f"{own['r_hat'].max():.3f}",
            }
        )
    print_table("Cohort", rows)


if __name__ == "__main__":
    main()
