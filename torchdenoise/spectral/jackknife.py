"""Errors from leaving out one block of the data at a time.

A figure's *replicas* are its value, followed by its values without each block in turn.
"""

import numpy as np


def replica_sums(blocks: int, rows: np.ndarray) -> np.ndarray:
    """Return the replicas of the sum of ``[row, ...]``, with at most so many blocks of rows that follow each other."""
    parts = np.array_split(rows, min(blocks, len(rows)))
    sums = np.stack([part.sum(0, dtype=np.result_type(rows, float)) for part in parts])
    # Summed afresh, since taking a very loud block back out would leave its rounding error behind.
    return np.tensordot(1 - np.eye(len(sums) + 1, len(sums), -1), sums, 1)


def jackknife_error(replicas: np.ndarray) -> float:
    return float(replicas[1:].std() * np.sqrt(max(1, len(replicas) - 2)))
