"""A slow, literal GLMM: dense matrices, SciPy's densities, and derivatives by differences."""

import numpy as np
from scipy import linalg, special, stats

DENSITIES = {
    "poisson": lambda y, mu, n, a: stats.poisson.logpmf(y, mu),
    "binomial": lambda y, mu, n, a: stats.binom.logpmf(y, n, mu),
    "negbin": lambda y, mu, n, a: stats.nbinom.logpmf(y, 1 / a, 1 / (1 + a * mu)),
    "gamma": lambda y, mu, n, a: stats.gamma.logpdf(y, 1 / a, scale=mu * a),
}


def dense_z(model):
    """A new level's row is zero."""
    blocks = [
        (np.equal.outer(t.codes, np.arange(t.n_levels))[:, :, None] * t.z[:, None])
        for t in model.terms
    ]
    return np.hstack([block.reshape(len(block), -1) for block in blocks])


def slopes(function, at, step=1e-4):
    moves = step * np.eye(len(at))
    return np.array([(function(at + e) - function(at - e)) / (2 * step) for e in moves])


class Dense:
    """psi is the coefficients, each Cholesky factor by rows, the dispersion, the zero ones."""

    def __init__(self, model, y):
        self.model, self.y, self.z = model, y, dense_z(model)

    def psi(self, parameters):
        roots = [np.linalg.cholesky(each) for each in parameters.covariances]
        spread = [parameters.dispersion] * self.model.family.dispersed
        zero = parameters.further.get("zeros", [])
        triangles = [root[np.tril_indices(len(root))] for root in roots]
        return np.concatenate([parameters.coef, *triangles, spread, zero])

    def unpack(self, psi):
        used, roots = self.model.x.shape[1], []
        for term in self.model.terms:
            places = np.tril_indices(term.width)
            roots.append(np.zeros((term.width, term.width)))
            roots[-1][places] = psi[used : used + len(places[0])]
            used += len(places[0])
        return psi[: self.model.x.shape[1]], roots, psi[used:]

    def rows(self, eta, rest):
        model = self.model
        a = rest[0] if model.family.dispersed else None
        mean = model.family.link.inverse(eta)
        value = DENSITIES[model.family.name](self.y, mean, model.trials, a)
        if zeros := model.further.get("zeros"):
            share = special.expit(zeros.X @ rest[-zeros.X.shape[1] :])
            value = np.log(share * (self.y == 0) + (1 - share) * np.exp(value))
        return model.weights * value

    def mode(self, psi):
        """Lambda, the spherical mode, H there, and the rows' log-likelihoods as a function of u."""
        coef, roots, rest = self.unpack(psi)
        blocks = [
            np.kron(np.eye(t.n_levels), r) for t, r in zip(self.model.terms, roots, strict=True)
        ]
        root = linalg.block_diag(*blocks)
        a, fixed, h = self.z @ root, self.model.offset + self.model.x @ coef, 0.02
        u, around = np.zeros(len(root)), h * np.arange(-2, 3)[:, None]
        for _ in range(100):
            values = self.rows(fixed + a @ u + around, rest)
            first = np.array([1, -8, 0, 8, -1]) @ values / (12 * h)
            weight = np.array([1, -16, 30, -16, 1]) @ values / (12 * h * h)
            hessian = np.eye(len(u)) + a.T * weight @ a
            step = np.linalg.solve(hessian, a.T @ first - u)
            if np.abs(step).max() < 1e-11:
                return root, u, hessian, lambda u: self.rows(fixed + u @ a.T, rest)
            u += step / max(1, np.abs(step).max())
        raise AssertionError("no mode")

    def laplace(self, psi):
        _, u, hessian, rows = self.mode(psi)
        return rows(u).sum() - u @ u / 2 - np.linalg.slogdet(hessian)[1] / 2

    def exact(self, psi):
        """For one term of two effects, on a grid."""
        (term,), axis = self.model.terms, np.linspace(-6, 6, 49)
        grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
        coef, (root,), rest = self.unpack(psi)
        rows = self.rows(self.model.offset + self.model.x @ coef + grid @ root.T @ term.z.T, rest)
        prior = stats.norm.logpdf(grid).sum(1, keepdims=True) + 2 * np.log(axis[1] - axis[0])
        levels = rows @ np.equal.outer(term.codes, np.arange(term.n_levels))
        return special.logsumexp(levels + prior, axis=0).sum()

    def covariance(self, psi):
        return np.linalg.inv(-slopes(lambda at: slopes(self.laplace, at, 2e-3), psi, 2e-3))

    def predict(self, psi, covariance, rows):
        """The linear predictor, and Booth and Hobert's mean squared error."""
        z = dense_z(rows)

        def eta(at):
            root, u, _, _ = self.mode(at)
            return rows.offset + rows.x @ self.unpack(at)[0] + z @ root @ u

        root, _, hessian, _ = self.mode(psi)
        mse = np.diag(z @ root @ np.linalg.inv(hessian) @ root.T @ z.T).copy()
        for term, factor in zip(rows.terms, self.unpack(psi)[1], strict=True):
            mse += (term.codes < 0) * ((term.z @ factor) ** 2).sum(1)
        d = slopes(eta, psi)
        return eta(psi), mse + np.diag(d.T @ covariance @ d)
