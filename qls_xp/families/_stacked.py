"""Several families as one, so that a formula runs once for them all."""

from dataclasses import dataclass

from qls_backends import Array, ArrayLibrary

from ._family import ArrayFamily
from ._transform import Transform


@dataclass(frozen=True, repr=False)
class Stacked(ArrayFamily):
    """Families without shapes that have one transform, and the same of loc and scale.

    Every result has a first axis with an entry for each member. An argument has that axis too,
    before the batch's, or else it is the same for all the members.
    """

    members: tuple[ArrayFamily, ...]
    batch_axes: int

    @property
    def name(self) -> str:
        return " or ".join(member.name for member in self.members)

    @property
    def linear(self) -> tuple[str, ...]:
        return self.members[0].linear

    @property
    def transform(self) -> Transform:
        return self.members[0].transform

    def quantile(self, lib: ArrayLibrary, u: Array, *shapes: Array) -> Array:
        return self._of_each("quantile", lib, u)

    def upper_quantile(self, lib: ArrayLibrary, tail: Array, *shapes: Array) -> Array:
        return self._of_each("upper_quantile", lib, tail)

    def density(self, lib: ArrayLibrary, u: Array, z: Array, *shapes: Array) -> Array:
        return self._of_each("density", lib, u, z)

    def density_at(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self._of_each("density_at", lib, z)

    def probability(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self._of_each("probability", lib, z)

    def survival(self, lib: ArrayLibrary, z: Array, *shapes: Array) -> Array:
        return self._of_each("survival", lib, z)

    def _of_each(self, method: str, lib: ArrayLibrary, *arguments: Array) -> Array:
        """Call a method of every member, each with its own part of the arguments."""
        axes = self.batch_axes + 1
        results = []
        for index, member in enumerate(self.members):
            own = (array[index, ...] if array.ndim > axes else array for array in arguments)
            results.append(getattr(member, method)(lib, *own))
        stacked = lib.xp.stack(lib.xp.broadcast_arrays(*results))
        return stacked[(slice(None), *[None] * (axes + 1 - stacked.ndim), ...)]
