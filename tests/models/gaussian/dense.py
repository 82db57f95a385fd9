"""Any Gaussian model from its whole covariance matrix, by the textbook formulas."""

import numpy as np
from scipy.optimize import minimize

STEP = 1e-4


def same(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)


class Dense:
    """`covariance(theta, frame)` gives Z G Z' and R. `columns(frame)` gives X."""

    def __init__(self, frame, columns, covariance, start):
        self.frame, self.columns, self.covariance = frame, columns, covariance
        self.x, self.y = columns(frame), frame.y.to_numpy()
        self.theta = minimize(self.deviance, start, method="BFGS", options={"gtol": 1e-6}).x
        self.coef, self.cov = self.gls(self.theta)
        hessian = self.slopes(lambda at: self.slopes(self.deviance, at))
        self.theta_cov = 2 * np.linalg.inv(hessian)

    def v(self, theta):
        return sum(self.covariance(theta, self.frame))

    def gls(self, theta):
        weighted = np.linalg.solve(self.v(theta), self.x)
        cov = np.linalg.inv(self.x.T @ weighted)
        return cov @ weighted.T @ self.y, cov

    def deviance(self, theta):
        (coef, cov), v = self.gls(theta), self.v(theta)
        r, df = self.y - self.x @ coef, len(self.y) - len(coef)
        logdets = np.linalg.slogdet(v)[1] - np.linalg.slogdet(cov)[1]
        return df * np.log(2 * np.pi) + logdets + r @ np.linalg.solve(v, r)

    def deviance_holding(self, place, value):
        """Above its minimum, with one parameter held."""

        def deviance(others):
            return self.deviance(np.insert(others, place, value))

        return minimize(deviance, np.delete(self.theta, place)).fun - self.deviance(self.theta)

    def slopes(self, function, at=None):
        at = self.theta if at is None else at
        steps = STEP * np.eye(len(at))
        return np.array([(function(at + h) - function(at - h)) / (2 * STEP) for h in steps])

    def df(self, variances):
        """Satterthwaite's, of a function of theta."""
        slopes = self.slopes(variances)
        return (
            2
            * variances(self.theta) ** 2
            / np.einsum("ai,ab,bi->i", slopes, self.theta_cov, slopes)
        )

    def kenward_roger(self):
        inverse, changes = np.linalg.inv(self.v(self.theta)), self.slopes(self.v)
        weighted = inverse @ self.x
        projection = inverse - weighted @ self.cov @ weighted.T
        each = projection @ changes
        w = np.linalg.inv(np.einsum("aij,bji->ab", each, each) / 2)
        moved = changes @ weighted
        middle = np.einsum("ab,aip,ij,bjq->pq", w, moved, projection, moved, optimize=True)
        return self.cov + 2 * self.cov @ middle @ self.cov

    def cr0(self, clusters):
        weighted = np.linalg.solve(self.v(self.theta), self.x)
        scores = weighted * (self.y - self.x @ self.coef)[:, None]
        return self.cov @ scores.T @ same(clusters) @ scores @ self.cov

    def predict(self, theta, both, response):
        """For the rows of `both` that have no y, from the others: estimates and MSEs."""
        (coef, cov), x = self.gls(theta), self.columns(both)
        effects, errors = self.covariance(theta, both)
        old, new = both.y.notna().to_numpy(), both.y.isna().to_numpy()
        own = effects + response * errors
        across = own[np.ix_(new, old)]
        weights = across @ np.linalg.inv((effects + errors)[np.ix_(old, old)])
        left = x[new] - weights @ x[old]
        mse = np.diag(own)[new] - (weights * across).sum(1) + (left @ cov * left).sum(1)
        return left @ coef + weights @ both.y[old], mse
