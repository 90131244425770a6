"""The textbook moment formulas, with explicit inverses, in 50-digit arithmetic."""

import itertools

import mpmath as mp
import numpy as np

mp.mp.dps = 50
exact = np.vectorize(lambda value: mp.mpf(float(value)), otypes=[object])


def profile(kernel, r):
    if kernel == "squared_exponential":
        return mp.exp(-r * r / 2)
    t = abs(r) * mp.sqrt(3 if kernel == "matern32" else 5)
    return (1 + t + (t * t / 3 if kernel == "matern52" else 0)) * mp.exp(-t)


def normal_integrals(x, length, mean, std):
    """E kᵢ, E kᵢkⱼ and E k(X, X′) for a squared-exponential kernel."""
    z, v = (x - mean) / length, (std / length) ** 2
    first = [mp.exp(-a * a / (2 + 2 * v)) / mp.sqrt(1 + v) for a in z]
    second = [
        [mp.exp(-((a - b) ** 2) / 4 - (a + b) ** 2 / (4 + 8 * v)) / mp.sqrt(1 + 2 * v) for b in z]
        for a in z
    ]
    return np.array(first), np.array(second), 1 / mp.sqrt(1 + 2 * v)


def uniform_integrals(kernel, x, length, low, high):
    """The same for any kernel, by 12-point Gauss rules between the runs."""
    rule = mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(3, mp.mp.prec)
    panels = list(itertools.pairwise(sorted([low, high, *x])))
    nodes = [(a + b + (b - a) * t) / 2 for a, b in panels for t, _ in rule]
    weights = [(b - a) * w / 2 / (high - low) for a, b in panels for _, w in rule]
    k = [[profile(kernel, (node - a) / length) for node in nodes] for a in x]
    weighted = [[w * value for w, value in zip(weights, row, strict=True)] for row in k]
    second = np.array([[mp.fdot(a, b) for b in k] for a in weighted])
    width = high - low
    double = mp.quad(lambda r: 2 * (width - r) * profile(kernel, r / length), [0, width])
    return np.array([mp.fsum(row) for row in weighted]), second, double / width**2


def moments(model, x, y, inputs):
    """Mean, E[D], V(ȳ), E σ² and the condition number of an ordinary Kriging model."""
    x, y, lengths, (kernel,) = exact(x), exact(y), exact(model.length_scale), model.kernels
    first = second = double = correlation = 1
    for column, length, law in zip(x.T, lengths, inputs.distributions, strict=True):
        if hasattr(law, "loc"):
            own = normal_integrals(column, length, *exact([law.loc, law.scale]))
        else:
            own = uniform_integrals(kernel, column, length, *exact([law.low, law.high]))
        first, second, double = first * own[0], second * own[1], double * own[2]
        gaps = [[profile(kernel, (a - b) / length) for b in column] for a in column]
        correlation = correlation * np.array(gaps)
    correlation = correlation + exact(np.eye(len(x)) * float(model.jitter))
    inverse = np.array((mp.matrix(correlation.tolist()) ** -1).tolist())
    variance, row_sums = mp.mpf(float(model.process_std)) ** 2, inverse.sum(axis=0)
    total = row_sums.sum()
    beta = row_sums @ y / total
    alpha = inverse @ (y - beta)
    of_mean = variance * (double - first @ inverse @ first + (row_sums @ first - 1) ** 2 / total)
    trend = (row_sums @ second @ row_sums - 2 * row_sums @ first + 1) / total
    residual = variance * (1 - (inverse * second).sum() + trend)
    expected = alpha @ second @ alpha - (first @ alpha) ** 2 + residual - of_mean
    values = beta + first @ alpha, expected, of_mean, residual
    return *map(float, values), np.linalg.cond(correlation.astype(float))
