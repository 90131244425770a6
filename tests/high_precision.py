"""The textbook moments and likelihood, with explicit inverses, in 50-digit arithmetic."""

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


def profile_derivative(kernel, r, order):
    if order == 0:
        return profile(kernel, r)
    if kernel == "squared_exponential":
        return (-r if order == 1 else r * r - 1) * profile(kernel, r)
    if kernel == "matern32":
        t = abs(r) * mp.sqrt(3)
        return -3 * (r if order == 1 else 1 - t) * mp.exp(-t)
    t = abs(r) * mp.sqrt(5)
    return -5 * (r * (1 + t) if order == 1 else 1 + t - t * t) * mp.exp(-t) / 3


def log_likelihood(kernel, trend, numbers, x, y, level, along):
    """Harville's. Row i is the value at `x[i]`, or the slope in input `along[i]` if not −1.

    `numbers` has the fields of `uq.Hyperparameters`, in high precision.
    """
    x, y, rows = exact(x), exact(y), range(len(y))
    lengths, stds = np.atleast_2d(numbers["length_scale"]), np.atleast_1d(numbers["process_std"])
    loadings = np.diag(stds)
    for above, rho in enumerate(numbers.get("rho", ()), start=1):
        loadings[above] += rho * loadings[above - 1]

    def factor(i, j, k, length):
        order = int(along[i] == k) + int(along[j] == k)
        sign = -1 if along[j] == k else 1
        gap = (x[i, k] - x[j, k]) / length
        return sign * profile_derivative(kernel, gap, order) / length**order

    def between(i, j):
        shares = loadings[level[i]] * loadings[level[j]]
        terms = (mp.fprod(factor(i, j, *each) for each in enumerate(row)) for row in lengths)
        return mp.fdot(shares, terms)

    covariance = mp.matrix([[between(i, j) for j in rows] for i in rows])
    noise = np.broadcast_to(numbers.get("noise_std", 0), len(stds))
    for i in rows:
        std = noise[level[i]] if along[i] < 0 else numbers["gradient_noise_std"][along[i]]
        covariance[i, i] += std**2 + mp.mpf(len(y)) / 10**13 * sum(loadings[level[i]] ** 2)

    inverse, y = covariance**-1, mp.matrix(y)
    twice = len(y) * mp.log(2 * mp.pi) + mp.log(mp.det(covariance))
    if trend != "zero":
        terms = [[1, *x[i]] if along[i] < 0 else np.eye(x.shape[1] + 1)[along[i] + 1] for i in rows]
        terms = np.array(terms, object)[:, : 1 if trend == "constant" else None]
        blocks = [terms * (level == each)[:, None] for each in range(len(stds))]
        basis = mp.matrix(np.hstack(blocks).tolist())
        information = basis.T * inverse * basis
        y -= basis * information**-1 * basis.T * inverse * y
        twice += mp.log(mp.det(information) / mp.det(basis.T * basis))
        twice -= basis.cols * mp.log(2 * mp.pi)
    return -(twice + (y.T * inverse * y)[0]) / 2


def gradient(function, numbers):
    """Of a function of a dictionary of arrays. The step leaves 30 of the 50 digits."""
    step = mp.mpf(10) ** -18

    def moved(name, index, change):
        values = numbers[name].copy()
        values[index] += change
        return function(numbers | {name: values})

    def slope(name, index):
        return float((moved(name, index, step) - moved(name, index, -step)) / (2 * step))

    return {
        name: np.reshape([slope(name, index) for index in np.ndindex(values.shape)], values.shape)
        for name, values in numbers.items()
    }
