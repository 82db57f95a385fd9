from pathlib import Path

import numpy as np

import simstudy


def simulate(rng, n):
    return rng.normal(size=n) + float(Path("shift.txt").read_text()), 0.0


def wald(y):
    half = 1.96 * np.std(y, ddof=1) / len(y) ** 0.5
    return y.mean(), y.mean() - half, y.mean() + half


study = simstudy.Study(simulate, [wald], parameters={"n": 5})
