"""Random generators for pairs of chains whose errors cancel (antithetic variates).

The default imputer takes its completed data sets from several chains of a Gibbs sampler. Successive
data sets of one chain are alike, because its parameters wander slowly. The mean over those data
sets therefore depends on the seed more than their number suggests.

So the second chain of a pair draws its parameters with the first chain's standard normals, negated,
and wanders the other way. A negated standard normal is still standard normal, so each chain by
itself is the same random process as an unpaired one, and no bias can arise.

Only ``standard_normal`` is mirrored. A draw that must not be mirrored uses ``normal`` instead.
"""

from __future__ import annotations

from typing import Any

import numpy as np


class AntitheticGenerator(np.random.Generator):
    """A generator whose standard normals come from a separate stream, times a sign.

    Parameters
    ----------
    bit_generator : numpy.random.BitGenerator
        The source of all other draws.
    normals : numpy.random.Generator
        The source of the standard normals.
    sign : int
        Either 1 or -1.
    """

    def __init__(
        self, bit_generator: np.random.BitGenerator, normals: np.random.Generator, sign: int
    ) -> None:
        super().__init__(bit_generator)
        self._normals = normals
        self._sign = sign

    def standard_normal(self, *args: Any, **kwargs: Any) -> Any:
        return self._sign * self._normals.standard_normal(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # NumPy would rebuild a plain generator when a chain is copied or sent to a worker.
        return type(self), (self.bit_generator, self._normals, self._sign)


def antithetic_generators(rng: np.random.Generator, n_chains: int) -> list[AntitheticGenerator]:
    """Return a generator for each of an even number of chains.

    The second half give the standard normals of the first half, negated. All other draws are
    independent. The data sets are taken from the chains in turn, so the first two are independent,
    as they must be if there are no more.
    """
    seeds_of_normals = rng.integers(2**63, size=n_chains // 2)
    generators = []
    for sign in (1, -1):
        for seed in seeds_of_normals:
            bit_generator = rng.spawn(1)[0].bit_generator
            normals = np.random.default_rng(seed)
            generators.append(AntitheticGenerator(bit_generator, normals, sign))
    return generators
