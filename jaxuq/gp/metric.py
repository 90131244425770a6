"""The map from standardised inputs t to the kernel's coordinates z.

In the plain case z = t / ℓ, for the length scales ℓ. Before that division a skewed input may be
warped, and a category is replaced by its place on a line. Each of these acts on one input, so the
kernel stays a product. Only the kernel sees z: the trend is a polynomial in t.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxuq.checks import Numbers
from jaxuq.numerics.pytrees import Node


class Warp(Node):
    """Bends each `active` input by asinh((t − origin) / softness), scaled to be t near zero.

    A small softness makes it the logarithm of the distance from `origin`, and a large one makes
    it the identity. Unlike a logarithm it is defined everywhere.
    """

    active: Bool[Array, " d"]
    origin: Float[Array, " d"]
    softness: Float[Array, " d"]

    def __call__(self, t: Float[Array, "m d"]) -> Float[Array, "m d"]:
        gain, offset = self._gain_and_offset()
        bent = gain * (jnp.arcsinh((t - self.origin[None]) / self.softness[None]) - offset)
        return jnp.where(self.active[None], bent, t)

    def inverse(self, z: Float[Array, "m d"]) -> Float[Array, "m d"]:
        gain, offset = self._gain_and_offset()
        t = self.origin[None] + self.softness[None] * jnp.sinh(z / gain + offset)
        return jnp.where(self.active[None], t, z)

    def _gain_and_offset(self) -> tuple[Float[Array, "1 d"], Float[Array, "1 d"]]:
        gain = jnp.sqrt(self.origin**2 + self.softness**2)
        return gain[None], jnp.arcsinh(-self.origin / self.softness)[None]


class Categories(Node):
    """Gives each category a fitted place on a line, so that near ones have similar outputs.

    The `active` inputs are codes, 0, 1, 2…, and are not standardised. `is_seen` marks the
    categories that have runs, and so a fitted place.
    """

    active: Bool[Numbers, " d"]
    positions: Float[Numbers, "d levels"]
    is_seen: Bool[Numbers, "d levels"]

    def __call__(self, t: Float[Array, "m d"]) -> Float[Array, "m d"]:
        count = self.positions.shape[1]
        codes = jnp.clip(jnp.round(t), 0, count - 1).astype(int)
        places = jnp.take_along_axis(jnp.asarray(self.positions).T, codes, axis=0)
        return jnp.where(self.active[None], places, t)


class Metric(Node):
    """Maps standardised inputs t to the kernel's coordinates z, one input at a time.

    Each of the r `directions` adds a coordinate that mixes the inputs. The kernel is then no
    product over the inputs, and its integrals have no closed form.
    """

    length: Float[Array, " d"]
    warp: Warp | None
    directions: Float[Array, "d r"] | None = None
    categories: Categories | None = None

    def __call__(self, t: Float[Array, "m d"]) -> Float[Array, "m coordinates"]:
        warped = t if self.warp is None else self.warp(t)
        warped = warped if self.categories is None else self.categories(warped)
        z = warped / self.length[None]
        return z if self.directions is None else jnp.hstack([z, warped @ self.directions])

    @property
    def coordinate_count(self) -> int:
        return len(self.length) + (0 if self.directions is None else self.directions.shape[1])

    def lengths_along_inputs(self, ratios: Float[Array, " coordinates"]) -> Float[Array, " d"]:
        """How far each input alone must move for z to move by one, if z is times `ratios`."""
        dim = len(self.length)
        if self.directions is None:
            return self.length / ratios
        of_directions = jnp.sum((self.directions * ratios[None, dim:]) ** 2, axis=1)
        return 1 / jnp.sqrt((ratios[:dim] / self.length) ** 2 + of_directions)

    def inverse(self, z: Float[Array, "m d"]) -> Float[Array, "m d"]:
        """Undo the length scales and the warp. Categories and directions are not undone."""
        t = z * self.length[None]
        return t if self.warp is None else self.warp.inverse(t)
