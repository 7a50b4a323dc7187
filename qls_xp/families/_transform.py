"""What a family is fitted to: the values, their logarithms or their absolute values."""

import math

from qls_backends import Array, ArrayLibrary


class Transform:
    """From the data's scale to the model's. This one changes nothing."""

    absolute = False  # Whether the signs are dropped as the data are read.
    floor = -math.inf  # The family has no value below it.

    def forward(self, lib: ArrayLibrary, x: Array) -> Array:
        return x

    def inverse(self, lib: ArrayLibrary, y: Array) -> Array:
        return y

    def density(self, lib: ArrayLibrary, x: Array, of_model: Array) -> Array:
        """Return the density of x, from that on the model's scale."""
        return of_model

    def excludes(self, x: Array) -> Array:
        """Return where x has no place on the model's scale."""
        return x < self.floor


class _Logarithm(Transform):
    floor = 0.0

    def forward(self, lib: ArrayLibrary, x: Array) -> Array:
        return lib.xp.log(lib.clip(x, 0.0))

    def inverse(self, lib: ArrayLibrary, y: Array) -> Array:
        return lib.xp.exp(y)

    def density(self, lib: ArrayLibrary, x: Array, of_model: Array) -> Array:
        return lib.xp.where(x > 0, of_model / x, 0.0)

    def excludes(self, x: Array) -> Array:
        return x <= 0


class _AbsoluteValue(Transform):
    absolute = True
    floor = 0.0


IDENTITY = Transform()
LOGARITHM = _Logarithm()
ABSOLUTE_VALUE = _AbsoluteValue()
