"""Recordings of real pedestrians: ETH (Pellegrini et al. 2009) and UCY (Lerner et al. 2007).

A `scene` is the path of a file whose lines are `frame person x y`.
"""

import functools

import numpy as np

SCENES = {"zara01": "crowds_zara01", "eth": "biwi_eth", "zara02": "crowds_zara02", "hotel": "biwi_hotel"}
FRAMES_IN_A_STEP = 10


@functools.cache
def paths(scene: str) -> np.ndarray:
    """The positions [step, person, axis], which are NaN while a person is out of view.

    The scene is turned so that people mostly walk along x, and moved so that the origin is where they do.
    """
    frames, names, *axes = np.loadtxt(scene, unpack=True)
    steps = np.round((frames - frames.min()) / FRAMES_IN_A_STEP).astype(int)
    people = np.unique(names, return_inverse=True)[1]
    positions = np.full((steps.max() + 1, people.max() + 1, 2), np.nan)
    positions[steps, people] = np.column_stack(axes)
    strides = np.nan_to_num(np.diff(positions, axis=0)).reshape(-1, 2)
    directions = np.linalg.eigh(strides.T @ strides)[1][:, ::-1]
    positions = positions @ (directions * np.sign(directions.diagonal()))
    return positions - np.nanmedian(positions, axis=(0, 1))


def windows(scene: str, length: int) -> np.ndarray:
    """Every stretch [window, step, axis] of so many steps for which one person is in view."""
    stretches = np.lib.stride_tricks.sliding_window_view(paths(scene), length, axis=0)
    return stretches[~np.isnan(stretches[:, :, 0]).any(axis=2)].swapaxes(1, 2)


def in_rows(positions: np.ndarray, row_count: int) -> np.ndarray:
    """The positions [step, row, axis]. Whoever enters takes the row that has been free for the longest."""
    result = np.full((len(positions), row_count, 2), np.nan)
    last_used = np.full(row_count, -1)
    is_seen = ~np.isnan(positions[:, :, 0])
    for person in sorted(np.flatnonzero(is_seen.any(axis=0)), key=lambda person: is_seen[:, person].argmax()):
        steps, row = np.flatnonzero(is_seen[:, person]), last_used.argmin()
        if last_used[row] >= steps[0]:
            raise ValueError(f"Over {row_count} people are in view at once.")
        result[steps, row] = positions[steps, person]
        last_used[row] = steps[-1]
    return result
