"""An order of subjects that depends on their data alone."""

import numpy as np
import pandas as pd


def signatures(subject: np.ndarray, rows: pd.DataFrame, subjects: int) -> np.ndarray:
    """For each subject, a hash of its rows that does not depend on their order."""
    sums = np.zeros(subjects, np.uint64)
    np.add.at(sums, subject, pd.util.hash_pandas_object(rows, index=False).to_numpy())
    return sums
