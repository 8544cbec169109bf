"""The variance of a state, and its second-order correction.

With the residual r = (H − E)Ψ and a mean-field operator F whose lowest level is 0,

    E₂ = −<r|F⁻¹|r> = −∫ m(τ) dτ        m(τ) = <r|exp(−τF)|r>

m(0) is the variance. exp(−τF) takes components to components, so each m(τ) is a sum over pairs as that is.

An excited state's denominators are those of F less its own level, and some of them pass through zero. So the sum is
taken with F itself, whose are all positive, and then scaled as the level lessens their mean.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nomagic.arrays import Array
from nomagic.solver.assembly import Assembly
from nomagic.solver.capabilities import Damping
from nomagic.solver.laplace import laplace_rule, rough_rule

_LEAST_ROUGH_GAP = 0.3  # in units of the energy scale
# A pair's work goes about as this power of a component's length. So much of it takes a few seconds.
_PAIR_EXPONENT, _WORK_BETWEEN_CHECKS = 2.5, 4e10
# The mean denominator is the variance over −E₂. The small ones feel the level most, so it counts for more than itself.
_OF_THE_LEVEL, _MOST_LESSENED = 1.3, 0.3


class SecondOrder(NamedTuple):
    variance: float
    #: None if there is no mean-field operator.
    correction: float | None


def second_order(
    ansatz: Assembly,
    components: Array,
    coefficients: Array,
    energy: float,
    rough: bool = False,
    check: Callable[[], None] = lambda: None,
    excited: bool = False,
) -> SecondOrder:
    """For a state of norm 1, which may be an `excited` one. `check` is called now and then.

    E₂ is good to a millionth of the energy scale, or if `rough` to a few per cent, which is enough to extrapolate.
    """
    field, weights = None, np.outer(coefficients.conj(), coefficients)
    if ansatz.mean_field_of:
        field = ansatz.mean_field_of(components, ansatz.among(components, gradient=True).gradient(0 * weights, weights))
    state = ansatz, components, coefficients, energy
    if field is None or not rough:
        variance = max(float(moments(*state, None, check)[0]), 0.0)
    if field is None:
        return SecondOrder(variance, None)
    if not rough:
        likely = max(variance / (2 * ansatz.energy_scale**2), 1e-12)  # about −E₂ over the scale
        times, shares = laplace_rule(field.gap, field.width, float(np.clip(5e-7 / likely, 1e-6, 1e-4)))
        found = np.r_[variance, moments(*state, Damping(field.operator, times[1:]), check)]
    else:
        times, shares = rough_rule(max(field.gap, _LEAST_ROUGH_GAP * ansatz.energy_scale), field.width)
        found = moments(*state, Damping(field.operator, times), check)
    left_out = 0.0
    if field.ground is not None:  # it has no denominator
        ground = ansatz.bras(field.ground).elements(components)
        left_out = abs((ground.hamiltonian - energy * ground.overlap)[0] @ coefficients) ** 2
    variance, correction = max(float(found[0]), 0.0), min(float(shares @ (left_out - found)), 0.0)
    if excited and variance > 0:
        correction /= 1 - min(_OF_THE_LEVEL * field.level * -correction / variance, _MOST_LESSENED)
    return SecondOrder(variance, correction)


def moments(
    ansatz: Assembly,
    components: Array,
    coefficients: Array,
    origin: float,
    damping: Damping | None,
    check: Callable[[], None] = lambda: None,
    tolerance: float = 0.0,
) -> Array:
    """m(τ) at each time of the `damping`, from one triangle of the pairs. They share the error that is tolerated."""
    assert ansatz.residual_overlaps is not None
    count, times = len(components), 1 if damping is None else len(damping.times)
    weights = np.outer(coefficients.conj(), coefficients) * (np.tri(count) + np.tri(count, k=-1))
    column_work = count * ansatz.kets_per_component * times * components.shape[1] ** _PAIR_EXPONENT
    total, width = np.zeros(times), max(1, int(_WORK_BETWEEN_CHECKS / column_work))
    for first in range(0, count, width):
        own = weights[first:, first : first + width]
        wanted = abs(own) * count / tolerance if tolerance else own != 0
        overlaps = ansatz.residual_overlaps(
            components[first:], components[first : first + width], origin, damping, wanted
        )
        total += np.tensordot(overlaps, own).real
        check()
    return total
