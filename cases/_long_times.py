"""Stationary laws, first passages and metastable laws of a ``Chain``, with truncation bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from flint import arb, ctx

from ._balls import DEEPEST, Law, Passage, State, Times, largest, precision, total, widened
from ._chain import Chain
from ._evolution import evolved
from ._green import Green

# A slack this small leaves every probability above DEEPEST its digits.
DEEP = 1e-316
_MOST_ITERATIONS = 2000


def _dot(left: Sequence[arb], right: Sequence[arb]) -> arb:
    return total([a * b for a, b in zip(left, right, strict=True)])


def _distance(left: Sequence[arb], right: Sequence[arb], factor: arb) -> arb:
    return total([abs(a - factor * b) for a, b in zip(left, right, strict=True)]).abs_upper()


def stationary_law(chain: Chain, anchor: State) -> Law:
    """The times spent between two visits to ``anchor``, which should be a likely state.

    An excursion that leaks out is cut short, by no more than the longest way back.
    """
    with precision(ctx.prec // 4):
        green = Green(chain, lambda *state: state == anchor)
        departures = dict.fromkeys(green.chain.states, arb(0))
        for after, rate in chain.jumps(*anchor):
            if not rate.is_zero():
                departures[after] += rate
        times = green.occupied(list(departures.values()))
        cut = _dot(times, green.rates.leaked) * green.longest
        times.insert(chain.states.index(anchor), arb(1))
        cycle = total(times)
        missing = (cut / cycle).abs_upper()
        return Law(chain.table(), [[time / cycle for time in times]], missing, 2 * missing)


def passage_time(chain: Chain, start: State, target: Callable[..., bool], times: Times) -> Passage:
    """The chain's states must hold those of the target that one jump can reach."""
    green = Green(chain, target)
    spent = green.occupied(green.chain.unit(start))
    # A path that leaks out needs a further time of mean below `longest`, whatever its past.
    escape, longest = _dot(spent, green.rates.leaked), green.longest
    mean = widened(total(spent), escape * longest)
    late = 2 * longest * (_dot(spent, green.escapes) + escape * longest)
    square = widened(2 * _dot(spent, green.lifetimes), late)
    if not times:
        return Passage(mean, square - mean**2)
    stopped = Chain(chain.states, lambda *state: () if target(*state) else chain.jumps(*state))
    law = evolved(stopped, start, times)
    arrived = [number for number, state in enumerate(chain.states) if target(*state)]
    cdf = [widened(total([row[number] for number in arrived]), law.slack) for row in law.rows]
    return Passage(mean, square - mean**2, cdf)


def quasi_stationary_law(chain: Chain, target: Callable[..., bool]) -> Law:
    """The fixed point of the map from a start to its normalised occupation times.

    The map contracts if the chain reaches its mode much sooner than the target: by at most
    ``2 S (1 + T_max / T) / T``, with ``S`` the longest mean time to the mode or the target, and
    ``T`` the lifetime. That turns the last change of the iteration into a bound on its error.
    """
    green = Green(chain, target)
    size = len(green.chain.states)
    law = [arb(1) / size] * size
    for _ in range(_MOST_ITERATIONS):
        before = law
        spent = green.occupied(before)
        scale = 1 / total(spent)
        law = [(time * scale).mid() for time in spent]
        if (change := _distance(before, spent, scale)) < DEEP:
            break
    mode = green.chain.states[max(range(size), key=law.__getitem__)]
    settling = Green(chain, lambda *state: state == mode or target(*state)).longest
    # Collatz and Wielandt bound the eigenvalue, and truncation only shortens the lifetime.
    pairs = zip(green.gathered(green.lifetimes), green.lifetimes, strict=True)
    lifetime = min((1 / scale).lower(), *((twice / once).lower() for twice, once in pairs))
    contraction = 2 * settling * (1 + green.longest / lifetime) / lifetime
    if not contraction < 1:
        raise NotImplementedError("the quasi-stationary law has a bound only if it is long-lived")
    cut = 2 * _dot(before, green.escapes) * green.longest * scale
    slack = ((change + cut) / (1 - contraction)).abs_upper()
    return Law(green.chain.table(), [before], slack, slack)


def metastable_law(chain: Chain, start: State, end: State, times: Times) -> Law:
    """The law at times so late that only the slowest mode is left, and the absorbing ``end``.

    With ``u`` the start after ``k`` steps of inverse iteration, the law is ``u (-Q)^k exp(Q t)``.
    The part of ``u`` off the mode is damped, since ``|Q^k exp(Q t)| <= (k q / t)^(k / 2)`` for
    any generator with exit rates up to ``q``.
    """
    with precision(3 * ctx.prec):
        green = Green(chain, lambda *state: state == end)
        speed = largest(green.rates.leaving())
        vector, best = green.chain.unit(start), arb.pos_inf()
        escape = _dot(vector, green.escapes)
        for k in range(1, _MOST_ITERATIONS):
            before, vector = vector, green.occupied(vector)
            rate = (total(before) / total(vector)).mid()
            damping = (k * speed / min(times)).sqrt().max(rate)
            gain = k * damping ** (k - 1) + rate**k * max(times)
            error = (_distance(before, vector, rate) * gain).abs_upper()
            if error < DEEP or (k > 2 and error > best):
                break
            best = error
        slack = (2 * (error + escape)).abs_upper()
        if not slack < DEEPEST**0.1:
            raise NotImplementedError("the faster modes have not died out by this time")
        rows = []
        for time in times:
            weight = rate**k * (-rate * time).exp()
            row = [value * weight for value in vector]
            row.insert(chain.states.index(end), 1 - total(row))
            rows.append(row)
    return Law(chain.table(), rows, slack, slack)
