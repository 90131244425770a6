"""Scalar distributions: their constructors, quantiles and quadrature rules.

Every input is a NumPyro distribution, called a `law` in the code. Of a continuous one we need only
`log_prob`. A change of variable makes its density smooth, and its CDF, its quantiles and its
quadrature rule all follow by Gauss panels, differentiably. The CDF is always expressed as the
normal score Φ⁻¹(F(x)), which keeps its digits in both tails.

What users give:

- `families.py`, `discrete.py`: the constructors, which read their arguments by `parameters.py` and
  `shares.py`.
- `classes.py`, `atoms.py`, `truncated.py`: the classes that NumPyro lacks, or gets wrong in a tail.
- `validation.py`: checks any distribution, and adapts it by `from_scipy.py`, `counts.py`,
  `transformed.py` or `own_classes.py`.
- `tabulated.py`, `from_cdf.py`, `quantile_maps.py`: a table from a density, a CDF or quantiles.
- `measured.py`, `candidates.py`, `outliers.py`: a distribution from measurements.

What the rest of the package uses:

- `columns.py`: normal scores, quantiles and densities of whole arrays of points.
- `marginals.py`: the same for one input, and its quadrature rule.
- `substitutions.py`, `coordinates.py`: the changes of variable beneath those.
- `strata.py`, `rare_values.py`: discrete inputs in line sampling and in importance sampling.
"""
