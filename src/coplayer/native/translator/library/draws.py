"""The generator that compiled code is given. Its methods also run as plain Python, and then draw the same numbers.

Most numbers take one word of the stream each, and grow with it. So the belief can change one draw and leave the rest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from coplayer.native.compiler import Array
from coplayer.native.outcomes import index_by_weight, outcome
from coplayer.native.random import next_word, uniform

_TAIL = 0.02425  # The probability below which the quantile has its own approximation.
_SMALL_RANGE = 1 << 20  # Up to here, an integer that is scaled from a fraction has a bias below 1e-9.
_SUM_TOLERANCE = 1e-4
_SMALL_MEAN = 500.0  # Of a Poisson number that is found from one word. Its first probability must not underflow.


def _normal_quantile(p: float) -> float:
    """Acklam's rational approximation (2003), whose relative error is below 1.2e-9."""
    if _TAIL < p < 1 - _TAIL:
        q = p - 0.5
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        bottom = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        return q * ((top * r - 30.66479806614716) * r + 2.506628277459239) / ((bottom * r - 13.28068155288572) * r + 1)
    q = math.sqrt(-2 * math.log(max(min(p, 1 - p), 2.0**-54)))
    top = ((-0.007784894002430293 * q - 0.3223964580411365) * q - 2.400758277161838) * q - 2.549732539343734
    bottom = ((0.007784695709041462 * q + 0.3224671290700398) * q + 2.445134137142996) * q + 3.754408661907416
    lower = ((top * q + 4.374664141464968) * q + 2.938163982698783) / (bottom * q + 1)
    return lower if p < 0.5 else -lower


def _normal(stream: Array, mean: Any = 0.0, deviation: Any = 1.0) -> Any:
    if deviation < 0:
        raise ValueError("a deviation is negative")
    return mean + deviation * _normal_quantile(uniform(stream))


def _between(stream: Array, low: Any, high: Any) -> Any:
    return low + (high - low) * uniform(stream)


def _integer(stream: Array, low: Any, high: Any) -> Any:
    """With one choice the stream is untouched, which tells the filter that a step is sure."""
    count = int(high) - int(low)
    if count <= 1:
        if count < 1:
            raise ValueError("there is no integer to draw: low must be below high")
        return np.int64(low)
    if count <= _SMALL_RANGE:
        return np.int64(int(low) + int(uniform(stream) * count))
    return np.int64(int(low) + int(next_word(stream) % np.uint64(count)))


def _exponential(stream: Array, scale: Any) -> Any:
    return -scale * math.log(1 - uniform(stream))


def _laplace(stream: Array, mean: Any, scale: Any) -> Any:
    fraction = uniform(stream) - 0.5
    return mean - scale * math.copysign(1.0, fraction) * math.log(max(1 - 2 * abs(fraction), 2.0**-53))


def _gumbel(stream: Array, mode: Any, scale: Any) -> Any:
    return mode - scale * math.log(-math.log(max(uniform(stream), 2.0**-53)))


def _logistic(stream: Array, mean: Any, scale: Any) -> Any:
    fraction = max(uniform(stream), 2.0**-53)
    return mean + scale * math.log(fraction / (1 - fraction))


def _triangular(stream: Array, left: Any, mode: Any, right: Any) -> Any:
    fraction = uniform(stream)
    if fraction * (right - left) < mode - left:
        return left + math.sqrt(fraction * (right - left) * (mode - left))
    return right - math.sqrt((1 - fraction) * (right - left) * (right - mode))


def _gamma(stream: Array, shape: Any, scale: Any) -> Any:
    """The method of Marsaglia and Tsang (2000)."""
    if not shape > 0:
        raise ValueError("the shape of a gamma distribution must be above 0")
    boost = uniform(stream) ** (1 / shape) if shape < 1 else 1.0
    centre = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        score = _normal(stream)
        cube = (1 + score / math.sqrt(9 * centre)) ** 3
        if cube > 0 and math.log(1 - uniform(stream)) < score * score / 2 + centre * (1 - cube + math.log(cube)):
            return centre * cube * boost * scale


def _beta(stream: Array, first: Any, second: Any) -> Any:
    share = _gamma(stream, first, 1.0)
    return share / (share + _gamma(stream, second, 1.0))


def _binomial(stream: Array, trials: Any, chance: Any) -> Any:
    count = 0
    for _ in range(trials):
        count += uniform(stream) < chance
    return count


def _poisson(stream: Array, mean: Any) -> Any:
    total = 0
    pieces = math.ceil(mean / _SMALL_MEAN)
    for _ in range(pieces):
        count = 0
        chance = math.exp(-mean / pieces)
        rest = uniform(stream) - chance
        while rest > 0 and chance > 0:
            count += 1
            chance *= mean / pieces / count
            rest -= chance
        total += count
    return total


def _geometric(stream: Array, chance: Any) -> Any:
    return 1 if chance >= 1 else 1 + int(math.log(1 - uniform(stream)) / math.log(1 - chance))


def _drawn(draw: Any, stream: Array, size: Any, dtype: Any, first: Any, second: Any = 0) -> Any:
    """One number, or an array of them if there is a size or a parameter is an array."""
    if size is None and np.ndim(first) == 0 and np.ndim(second) == 0:
        return draw(stream, first, second)
    result = np.empty(np.add(first, second).shape if size is None else size, dtype)
    items = result.ravel()
    firsts, seconds = _spread(first, result.shape), _spread(second, result.shape)
    for index in range(len(items)):
        items[index] = draw(stream, _item(firsts, index), _item(seconds, index))
    return result


def _spread(parameter: Any, shape: Any) -> Any:
    return parameter if np.ndim(parameter) == 0 else np.broadcast_to(parameter, shape).ravel()


def _item(parameter: Any, index: int) -> Any:
    return parameter if np.ndim(parameter) == 0 else parameter[index]


def _picks(stream: Array, total: Any, count: Any, replace: bool, weights: Any) -> Any:
    """The indices of `count` items among `total`. Without replacement, the last item takes the place of each pick."""
    if not replace and count > total:
        raise ValueError("choice is asked for more items than there are")
    picks = np.empty(count, np.int64)
    if weights is not None:
        left = np.array(weights, float)
        for index in range(count):
            picks[index] = index_by_weight(left, uniform(stream) * left.sum())
            if not replace:
                left[picks[index]] = 0
    elif replace:
        for index in range(count):
            picks[index] = _integer(stream, 0, total)
    else:
        items = np.arange(total)
        for index in range(count):
            place = _integer(stream, 0, total - index)
            picks[index] = items[place]
            items[place] = items[total - index - 1]
    return picks


class Draws(NamedTuple):
    """The usual methods of NumPy's `Generator`, on a stream of `native.random`."""

    stream: Array

    def random(self, size: Any = None, dtype: Any = float) -> Any:
        return uniform(self.stream) if size is None else _drawn(_between, self.stream, size, dtype, 0.0, 1.0)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return _drawn(_between, self.stream, size, float, low, high)

    def integers(self, low: Any, high: Any = None, size: Any = None, dtype: Any = int, endpoint: bool = False) -> Any:
        first, end = (0, low) if high is None else (low, high)
        return _drawn(_integer, self.stream, size, dtype, first, np.add(end, 1) if endpoint else end)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _drawn(_normal, self.stream, size, float, loc, scale)

    def standard_normal(self, size: Any = None, dtype: Any = float) -> Any:
        return _drawn(_normal, self.stream, size, dtype, 0.0, 1.0)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _drawn(lambda stream, mean, _: _exponential(stream, mean), self.stream, size, float, scale)

    def standard_exponential(self, size: Any = None) -> Any:
        return self.exponential(1.0, size)

    def laplace(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _drawn(_laplace, self.stream, size, float, loc, scale)

    def gumbel(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _drawn(_gumbel, self.stream, size, float, loc, scale)

    def logistic(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _drawn(_logistic, self.stream, size, float, loc, scale)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return _drawn(
            lambda stream, low, high: _triangular(stream, low, mode, high), self.stream, size, float, left, right
        )

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return _drawn(_gamma, self.stream, size, float, shape, scale)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return _drawn(_beta, self.stream, size, float, a, b)

    def dirichlet(self, alpha: Any) -> Any:
        shares = self.gamma(np.asarray(alpha, float))
        return shares / shares.sum()

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return _drawn(_binomial, self.stream, size, int, n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return _drawn(lambda stream, mean, _: _poisson(stream, mean), self.stream, size, int, lam)

    def geometric(self, p: Any, size: Any = None) -> Any:
        return _drawn(lambda stream, chance, _: _geometric(stream, chance), self.stream, size, int, p)

    def multinomial(self, n: Any, pvals: Any) -> Any:
        return np.bincount(_picks(self.stream, len(pvals), n, True, pvals), minlength=len(pvals))

    def multivariate_normal(self, mean: Any, cov: Any) -> Any:
        covariance = np.asarray(cov, float)
        if covariance.shape != (len(mean), len(mean)):
            raise ValueError("the covariance does not fit the mean")
        root = np.zeros(covariance.shape)  # Cholesky's.
        for row in range(len(root)):
            for column in range(row + 1):
                rest = covariance[row, column] - (root[row] * root[column]).sum()
                if row == column:
                    root[row, row] = math.sqrt(max(rest, 0.0))
                elif root[column, column] > 0:
                    root[row, column] = rest / root[column, column]
        return np.asarray(mean) + (root * self.standard_normal(len(root))).sum(axis=1)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        is_count = isinstance(a, int | np.integer)
        total = a if is_count else len(a)
        weight = 1.0 if p is None else sum(p)
        if p is not None and (len(p) != total or not abs(weight - 1) < _SUM_TOLERANCE):
            raise ValueError("choice needs one probability for each item, and they must sum to 1")
        if size is None:
            index = _integer(self.stream, 0, total) if p is None else np.int64(outcome(self.stream, p, weight))
            if is_count:
                return index
            return np.array(a[index]) if isinstance(a[index], tuple | list | np.ndarray) else a[index]
        count = size if np.ndim(size) == 0 else math.prod(size)
        picks = _picks(self.stream, total, count, replace, p).reshape(size)
        return picks if is_count else np.asarray(a)[picks]

    def permutation(self, x: Any) -> Any:
        """Each item gets one number, and they are sorted by it. So swapping two words swaps two cards."""
        if isinstance(x, int | np.integer):
            return np.argsort(self.random(x), kind="stable")
        return np.asarray(x)[self.permutation(len(x))]

    def shuffle(self, x: Any) -> None:
        order = self.permutation(len(x))
        x[:] = x[order] if isinstance(x, np.ndarray) else [x[index] for index in order]
