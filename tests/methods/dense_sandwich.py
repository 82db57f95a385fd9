"""The sandwiches as their papers write them, with every matrix formed."""

import numpy as np
from scipy.linalg import block_diag


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max()
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def sandwiches(x, residuals, covariance, cluster):
    """Each kind's covariance, and a function from contrasts to its Wishart df."""
    weight = np.linalg.inv(covariance)
    bread = np.linalg.inv(x.T @ weight @ x)
    maker = np.eye(len(x)) - x @ bread @ x.T @ weight
    members = [np.flatnonzero(cluster == each) for each in np.unique(cluster)]
    blocks = [np.ix_(rows, rows) for rows in members]

    def reducing(block):
        root = np.linalg.cholesky(covariance[block]).T
        middle = root @ (maker @ covariance @ maker.T)[block] @ root.T
        return root.T @ power(middle, -0.5) @ root

    def of_fay_and_graubard(rows, block):
        leverage = np.diag(x[rows].T @ weight[block] @ x[rows] @ bread).clip(max=0.75)
        return bread / np.sqrt(1 - leverage) @ x[rows].T @ weight[block] @ maker[rows]

    adjustments = {
        "cr0": [np.eye(len(rows)) for rows in members],
        "cr2": list(map(reducing, blocks)),
        "cr3": [np.linalg.pinv(maker[block], 1e-10) for block in blocks],
    }
    # Each cluster's influence, as a linear function of all the responses.
    influence = {
        kind: np.array(
            [
                bread @ x[rows].T @ weight[block] @ each @ maker[rows]
                for rows, block, each in zip(members, blocks, own, strict=True)
            ]
        )
        for kind, own in adjustments.items()
    }

    influence["fay_graubard"] = np.array(list(map(of_fay_and_graubard, members, blocks)))

    def wishart_df(contrasts, kind="cr2"):
        own = contrasts @ influence[kind]
        own = power(np.einsum("isn,nm,itm->st", own, covariance, own, optimize=True), -0.5) @ own
        pairs = np.einsum("isn,jtn->ijst", own @ covariance, own)
        total = np.einsum("ijst,ijts", pairs, pairs) + np.einsum("ijss,ijtt", pairs, pairs)
        return len(contrasts) * (len(contrasts) + 1) / total

    scores = {kind: each @ residuals for kind, each in influence.items()}
    return {kind: each.T @ each for kind, each in scores.items()}, wishart_df


def of_effects(design, parameters):
    """Z G Z'."""
    total = np.zeros((design.n_rows, design.n_rows))
    for effect, root in zip(design.random, parameters.roots, strict=True):
        same = effect.group.codes[:, None] == effect.group.codes
        total += same * (effect.Z @ root @ root.T @ effect.Z.T)
    return total


def working(sizes, correlation, kind):
    """For clusters one after another."""
    lags = [np.abs(np.arange(n)[:, None] - np.arange(n)) for n in sizes]
    return block_diag(*(correlation ** (x if kind == "ar1" else np.sign(x)) for x in lags))
