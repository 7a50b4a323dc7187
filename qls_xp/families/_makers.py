"""The public ways to make a family."""

from collections.abc import Mapping

import numpy as np

from qls_backends import NUMPY

from ._family import ArrayFamily, Family, Fixed
from ._foreign import Foreign, Function
from ._lookup import NAMED, FamilyLike, as_family
from ._shape import Shape
from ._shaped import T
from ._transform import IDENTITY
from ._variants import Folded, Log


def student_t(df: float) -> Family:
    """Return Student's t with known degrees of freedom. The name ``"t"`` estimates them.

    Parameters
    ----------
    df : float
        The degrees of freedom.

    Returns
    -------
    Family

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_t(4, 500)
    >>> qls.fit(x, qls.families.student_t(4)).parameters
    ('loc', 'scale')
    """
    df = T().free_shapes[0].checked(df)
    if df == 0:
        raise ValueError("df must be positive, got 0")
    return Fixed(T(), (df,), f"student_t({df:g})")


def log(family: FamilyLike) -> Family:
    """Return the family of x such that log x is in ``family``. Its loc and scale are log x's.

    Parameters
    ----------
    family
        As in `fit`.

    Returns
    -------
    Family

    Examples
    --------
    >>> x = np.random.default_rng(0).lognormal(3, 1, 2000)
    >>> print(f"{qls.fit(x, qls.families.log('normal')).loc:.1f}")
    3.0
    """
    return _variant(Log, "log", as_family(family))


def folded(family: FamilyLike) -> Family:
    """Return the scale family of ``|x|``, for x in a family that is symmetric about zero.

    Parameters
    ----------
    family
        As in `fit`.

    Returns
    -------
    Family

    Examples
    --------
    >>> x = np.random.default_rng(0).laplace(size=500)
    >>> qls.fit(x, qls.families.folded("laplace")).parameters
    ('scale',)
    """
    base = as_family(family)
    probes = [
        shape.value(np, np.float64(np.average(shape.starts, weights=[1, 2])))
        for shape in base.free_shapes
    ]
    z = base.quantile(NUMPY, np.array([0.1, 0.3, 0.7, 0.9]), *probes)
    if not np.allclose(z, -z[::-1]):
        raise ValueError(f"only a symmetric family can be folded, and {base.name} is not one")
    return _variant(Folded, "folded", base)


def custom(
    name: str,
    ppf: Function,
    *,
    pdf: Function | None = None,
    cdf: Function | None = None,
    shapes: Mapping[str, tuple[float, float]] | None = None,
) -> Family:
    """Return a family of your own, from its quantile function at location 0 and scale 1.

    Parameters
    ----------
    name : str
    ppf : callable
        ``ppf(u, *shapes)``, on NumPy arrays that broadcast together.
    pdf, cdf : callable, optional
        ``pdf(z, *shapes)`` and ``cdf(z, *shapes)``. They are derived from ``ppf`` if absent.
    shapes : dict, optional
        The range ``(low, high)`` of each shape parameter. An end may be infinite.

    Returns
    -------
    Family

    Examples
    --------
    >>> uniform = qls.families.custom("uniform", lambda u: u)
    >>> print(qls.fit(np.arange(1, 801), uniform).scale.round(6))
    800.0
    """
    if not isinstance(name, str) or not callable(ppf):
        raise TypeError(f"custom takes a name and then a quantile function, got {name!r}, {ppf!r}")
    if taken := {"loc", "scale"} & set(shapes or ()):
        raise ValueError(f"a shape cannot be called {taken.pop()!r}; every family has that already")
    ranges = tuple(Shape.on(shape, *ends) for shape, ends in (shapes or {}).items())
    return Foreign(name, ppf, pdf, cdf, ranges, state="not yet used")


def _variant(kind: type[Log | Folded], word: str, base: ArrayFamily) -> Family:
    if base.transform is not IDENTITY:
        raise ValueError(f"{word}({base.name}) is not supported: transform the data yourself")
    named = (known for known in NAMED.values() if isinstance(known, kind) and known.base == base)
    return next(named, kind(base, f"{word}({base.name})"))
