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


def normal_integrals(x, lengths, mean, std):
    """E kᵢ, E kᵢkⱼ and each E k(X, X′) for squared exponentials, over all (length, run) pairs."""
    pairs = [(a - mean, 1 / length**2) for length in lengths for a in x]

    def mean_of(a, p, b=0, q=0):
        widened = 1 + (p + q) * std**2
        exponent = (p * a * a + q * b * b + p * q * (std * (a - b)) ** 2) / widened
        return mp.exp(-exponent / 2) / mp.sqrt(widened)

    second = [[mean_of(*a, *b) for b in pairs] for a in pairs]
    double = [1 / mp.sqrt(1 + 2 * (std / length) ** 2) for length in lengths]
    return np.array([mean_of(*a) for a in pairs]), np.array(second), np.array(double)


def uniform_integrals(kernel, x, lengths, low, high):
    """The same for any kernel, by 12-point Gauss rules between the runs."""
    rule = mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(3, mp.mp.prec)
    panels = list(itertools.pairwise(sorted([low, high, *x])))
    nodes = [(a + b + (b - a) * t) / 2 for a, b in panels for t, _ in rule]
    weights = [(b - a) * w / 2 / (high - low) for a, b in panels for _, w in rule]
    k = [[profile(kernel, (node - a) / length) for node in nodes] for length in lengths for a in x]
    weighted = [[w * value for w, value in zip(weights, row, strict=True)] for row in k]
    second = np.array([[mp.fdot(a, b) for b in k] for a in weighted])
    width = high - low
    double = [
        mp.quad(lambda r, s=length: 2 * (width - r) * profile(kernel, r / s), [0, width])
        for length in lengths
    ]
    return np.array([mp.fsum(row) for row in weighted]), second, np.array(double) / width**2


def inverted(matrix):
    return np.array((mp.matrix(matrix.tolist()) ** -1).tolist())


def moments(model, x, y, inputs):
    """Mean, E[D], V(ȳ), E σ² and the condition number. Constant trends, one or two levels."""
    x, y, (kernel,), level = exact(x), exact(y), model.kernels, np.asarray(model.fidelity)
    levels = [model.level(i) for i in range(model.level_count)]
    lengths, stds = exact([m.length_scale for m in levels]), exact([m.process_std for m in levels])
    loadings = stds[:, None]
    if len(levels) == 2:
        carried = exact(model.rho)[0] * stds[0]
        loadings = np.array([[stds[0], 0], [carried, mp.sqrt(stds[1] ** 2 - carried**2)]])
    first = second = double = kernels = 1
    for column, own_lengths, law in zip(x.T, lengths.T, inputs.distributions, strict=True):
        if hasattr(law, "loc"):
            own = normal_integrals(column, own_lengths, *exact([law.loc, law.scale]))
        else:
            own = uniform_integrals(kernel, column, own_lengths, *exact([law.low, law.high]))
        first, second, double = first * own[0], second * own[1], double * own[2]
        gaps = [
            [[profile(kernel, (a - b) / s) for b in column] for a in column] for s in own_lengths
        ]
        kernels = kernels * np.array(gaps)
    covariance = sum(np.outer(c, c) * k for c, k in zip(loadings[level].T, kernels, strict=True))
    covariance = covariance + np.diag(stds[level] ** 2 * exact(model.jitter))
    shares = (loadings[level] * loadings[-1]).T
    first = np.sum(shares * first.reshape(shares.shape), axis=0)
    second = (np.outer(shares, shares) * second).reshape(2 * shares.shape).sum(axis=(0, 2))

    inverse, basis = inverted(covariance), exact(np.eye(len(levels))[level])
    sums, target = basis.T @ inverse, exact(np.eye(len(levels))[-1])
    spread = inverted(sums @ basis)
    beta = spread @ sums @ y
    alpha, gap = inverse @ (y - basis @ beta), sums @ first - target
    of_mean = loadings[-1] ** 2 @ double - first @ inverse @ first + gap @ spread @ gap
    gaps = sums @ (second - np.outer(first, first)) @ sums.T + np.outer(gap, gap)
    residual = stds[-1] ** 2 - (inverse * second).sum() + (spread * gaps).sum()
    expected = alpha @ second @ alpha - (first @ alpha) ** 2 + residual - of_mean
    values = beta[-1] + first @ alpha, expected, of_mean, residual
    correlation = covariance / np.outer(stds[level], stds[level])
    return *map(float, values), np.linalg.cond(correlation.astype(float))
