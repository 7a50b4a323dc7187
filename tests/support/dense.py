"""The method straight from its formulas, with dense matrices and SciPy's distributions."""

import math
from fractions import Fraction

import numpy as np
from scipy import stats

STANDARD = {
    "normal": stats.norm,
    "logistic": stats.logistic,
    "laplace": stats.laplace,
    "cauchy": stats.cauchy,
    "gumbel": stats.gumbel_r,
    "exponential": stats.expon,
    "levy": stats.levy,
}
FIVE = ("cauchy", "gumbel", "laplace", "logistic", "normal")
P = np.array([float(Fraction(1, 20) + Fraction(3 * i, 80)) for i in range(25)])
P_OUT = np.arange(1, 100, 2) / 100


def ranks(p, n):
    return [math.ceil(Fraction(level).limit_denominator(10**6) * n) - 1 for level in p]


def quantiles(x, p=P):
    return np.sort(x, axis=-1)[..., ranks(p, np.shape(x)[-1])]


def sigma(law, p=P):
    f = law.pdf(law.ppf(p))
    return np.minimum.outer(p, p) * (1 - np.maximum.outer(p, p)) / np.outer(f, f)


def design(law, p=P):
    return np.column_stack([np.ones(len(p)), law.ppf(p)])


def weights(x, s, method="gqls"):
    w = np.linalg.inv(s) if method == "gqls" else np.eye(len(s))
    return np.linalg.solve(x.T @ w @ x, x.T @ w)


def estimate(x, law, p=P, method="gqls"):
    return quantiles(x, p) @ weights(design(law, p), sigma(law, p), method).T


def statistic(x, law, tested, p=P):
    beta = estimate(x, law, p)
    r = quantiles(x, tested) - beta @ design(law, tested).T
    return (
        np.shape(x)[-1] * np.sum(r @ np.linalg.inv(sigma(law, tested)) * r, -1) / beta[..., 1] ** 2
    )
