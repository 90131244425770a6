"""The peer for accuracy: OpenTURNS' sparse polynomial chaos, by least-angle regression."""

import math

import numpy as np
import numpyro.distributions as dist
import openturns as ot
from scipy.special import ndtr

import jaxuq as uq

MOST_TERMS = 500


def marginal(law: dist.Distribution) -> ot.Distribution:
    """Lognormal inputs are expanded in their logarithm, which suits a chaos much better."""
    return ot.Uniform(-1, 1) if isinstance(law, dist.Uniform) else ot.Normal()


def sparse_chaos(inputs: uq.Inputs, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Mean and variance, from the total degree up to 10 with the least leave-one-out error."""
    ot.Log.Show(ot.Log.NONE)
    laws = [marginal(law) for law in inputs.distributions]
    dim = len(inputs)
    uniform = [isinstance(law, dist.Uniform) for law in inputs.distributions]
    scores = np.asarray(inputs.to_normal(x))
    standard = np.where(uniform, 2 * ndtr(scores) - 1, scores)
    basis = ot.OrthogonalProductPolynomialFactory(laws)
    found = []
    for degree in (p for p in (1, 2, 3, 4, 6, 8, 10) if math.comb(dim + p, p) <= MOST_TERMS):
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        algorithm = ot.FunctionalChaosAlgorithm(
            standard,
            y[:, None],
            ot.JointDistribution(laws),
            ot.FixedStrategy(basis, math.comb(dim + degree, degree)),
            ot.LeastSquaresStrategy(selection),
        )
        algorithm.run()
        result = algorithm.getResult()
        vector = ot.FunctionalChaosRandomVector(result)
        found.append(
            (min(result.getErrorHistory()), vector.getMean()[0], vector.getCovariance()[0, 0])
        )
    return min(found)[1:]
