"""Exact Gaussian processes for the few rows round one design, all in one batch, in float64.

    k, n, d   quantities, rows, inputs
    t         (n, d) the inputs, less those of the centre; a positive column's as logarithms
    x         (k, n, d) those to a learned power, (exp(p·t) − 1) / p, standardised and weighted
    v         (k, n) the quantities, less their limits
    z         log(1 + a·v) / a: the learned bend a makes it linear, or a logarithm from either side
    kernel    that of `gaussian`, and a slope that all inputs share

Most of what engineers compute is near a product or a sum of powers, and so is nearly linear in x and z.
Noise grows with the distance from the centre, so that a far kink does not spoil the near slopes.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from inbounds.surrogates.outputs.gaussian import (
    IGNORED,
    kernel,
    likelihood_cost,
    prior_variance,
    standardised,
)
from inbounds.training.layers import parameter_rows

LEAST_NOISE = 1e-9
SPARSE = 0.3  # the rate of the exponential prior that switches inputs off
BENDS = torch.linspace(-12, 12, 48, dtype=torch.float64)  # which are tried before each fit


class Rows(NamedTuple):
    """`is_log` (d,) marks the inputs that take a power. `v` is NaN where it is unknown."""

    t: Tensor
    is_log: Tensor
    v: Tensor
    remoteness: Tensor  # (n,) 1 at the median distance


class LocalPrior(nn.Module):
    def __init__(self, quantities: int, inputs: int) -> None:
        super().__init__()

        each = partial(parameter_rows, quantities)
        self.relevance, self.sizes = each(*[0.0] * inputs), each(-2.0, 0.0, -3.0, -1.0)
        self.power, self.bend, self.noise = each(0.01), each(0.01), each(-5.0, -4.0)
        # One kernel that cannot be factorised must not stop the rest.
        for parameter in self.parameters():
            parameter.register_hook(lambda gradient: gradient.nan_to_num(0, 0, 0))

    def inputs(self, t: Tensor, rows: Rows, at: Tensor) -> Tensor:
        """(k, m, d), for `t` (m, d) or (k, m, d)."""
        power = self.power[at, :, None] / 2

        def raised(t: Tensor) -> Tensor:
            return torch.where(rows.is_log, (power * t * rows.is_log).expm1() / power, t)

        known = raised(rows.t)
        spread = (known.square().mean(1, keepdim=True) + 1e-6).sqrt()
        return (known if t is rows.t else raised(t)) * (
            self.relevance[at, None].exp() / spread / t.shape[-1] ** 0.5
        )

    def gram(self, a: Tensor, b: Tensor, at: Tensor) -> Tensor:
        sizes = (2 * self.sizes[at]).exp()
        return (
            kernel(a, b, sizes[:, :3])
            + sizes[:, 3:, None] * a.sum(2)[..., None] * b.sum(2)[:, None]
        )

    def own_variance(self, x: Tensor, at: Tensor) -> Tensor:
        sizes = (2 * self.sizes[at]).exp()
        return prior_variance(x, sizes[:, :3]) + sizes[:, 3:] * x.sum(2).square()

    def variance(self, remoteness: Tensor, at: Tensor) -> Tensor:
        near, far = (2 * self.noise[at, :, None].clamp(min=-11)).exp().unbind(1)
        return LEAST_NOISE + near + far * remoteness**4

    def covariance(self, rows: Rows, at: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows' inputs, their kernel, and their noise."""
        x = self.inputs(rows.t, rows, at)
        gram = self.gram(x, x, at)
        noise = self.variance(rows.remoteness, at) + 1e-11 * gram.diagonal(0, 1, 2).detach()
        return x, gram, noise + IGNORED * rows.v[at].isnan()

    def loss(self, rows: Rows, at: Tensor) -> Tensor:
        """It is 0, with the gradient of the negative log posterior."""
        z, log_slopes = _warped(rows.v[at], self.bend[at])
        cost = likelihood_cost(*self.covariance(rows, at)[1:], z) - log_slopes.sum()
        relevance = self.relevance[at]
        usual = (
            (relevance - relevance.mean(1, keepdim=True)) / 2,
            self.power[at] / 3,
            self.sizes[at] / 6,
        )
        cost = (
            cost + SPARSE * relevance.exp().sum() + sum(each.square().sum() for each in usual) / 2
        )
        return (cost - cost.detach()).nan_to_num()

    @torch.no_grad()
    def choose_bends(self, rows: Rows, at: Tensor) -> None:
        """A gradient would not find the sharp optimum at which a quantity is exactly a logarithm."""
        _, gram, noise = self.covariance(rows, at)
        root = torch.linalg.cholesky_ex(gram + noise.diag_embed()).L
        v, count = rows.v[at], (~rows.v[at].isnan()).sum(1, keepdim=True)
        tried = torch.cat([BENDS.expand(len(at), -1), self.bend[at]], 1)
        for width in (0.5, 0.06, 0.0):
            z, log_slopes = _warped(v.repeat_interleave(tried.shape[1], 0), tried.reshape(-1, 1))
            misfit = (
                torch.linalg.solve_triangular(root, z.view(*tried.shape, -1).mT, upper=False)
                .square()
                .sum(1)
            )
            cost = (
                count / 2 * misfit.clamp(min=1e-300).log()
                - log_slopes.view(tried.shape)
                + (tried / 6).square()
            )
            best = tried.gather(1, cost.nan_to_num(torch.inf).argmin(1, keepdim=True))
            tried = best + width * torch.linspace(-1, 1, 17, dtype=torch.float64)
        self.bend[at] = best


def _slope(v: Tensor, bend: Tensor) -> Tensor:
    """a, (k, 1). As the `bend` grows, the logarithm's pole nears the end of `v` from outside."""
    known = v.nan_to_num()
    end = torch.where(bend > 0, known.amin(1, keepdim=True), known.amax(1, keepdim=True))
    end = end - bend.sign() * (1e-3 * known.abs().amax(1, keepdim=True) + 1e-300)
    return (-bend.abs()).expm1() / end


def _bent(v: Tensor, a: Tensor) -> Tensor:
    return (a * v).clamp(min=1e-12 - 1).log1p() / a


def _warped(v: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
    """z with a mean of 0 and a spread of 1, and the sum of the logarithms of its slopes in v."""
    a, known = _slope(v, bend), ~v.isnan()
    z, _, spread = standardised(_bent(v.nan_to_num(), a), known)
    return z, -(((a * v.nan_to_num()).log1p() + spread.log()) * known).sum(1)


class LocalProcess:
    """Calling it on t (m, d) gives each quantity's mean and deviation, (k, m), bent but not standardised.

    They are those of one more call or, `without_noise`, of the mean of many.
    """

    @torch.no_grad()
    def __init__(self, prior: LocalPrior, rows: Rows, without_noise: bool = False) -> None:
        self._prior, self._rows, self._every = prior, rows, torch.arange(len(rows.v))
        self._a = _slope(rows.v, prior.bend)
        z, self._mean, self.spread = standardised(self.bent(rows.v.nan_to_num()), ~rows.v.isnan())
        self._x, gram, noise = prior.covariance(rows, self._every)
        root = torch.linalg.cholesky_ex(gram + noise.diag_embed()).L
        self._inverse_root = torch.linalg.solve_triangular(
            root, torch.eye(len(rows.t)).double(), upper=False
        )
        whitened = self._inverse_root @ z[..., None]
        self._solved = self._inverse_root.mT @ whitened
        # The scale that makes the rows likeliest, which makes up for hyperparameters that lag.
        self._scale = whitened.square().sum(1) / (~rows.v.isnan()).sum(1, keepdim=True).clamp(min=1)
        self._noise = (prior.variance(torch.zeros(1), self._every) * self._scale).sqrt()
        if without_noise:  # which is skewed once it is unbent
            self._mean = self._mean + self._a * (self.spread * self._noise) ** 2 / 2
            self._noise = 1e-3 * self._noise

    def bent(self, v: Tensor) -> Tensor:
        return _bent(v, self._a)

    def unbent(self, z: Tensor) -> Tensor:
        return (self._a * z).clamp(max=200).expm1() / self._a

    def __call__(self, t: Tensor) -> tuple[Tensor, Tensor]:
        x = self._prior.inputs(t, self._rows, self._every)
        between = self._prior.gram(x, self._x, self._every)
        explained = (between @ self._inverse_root.mT).square().sum(2)
        variance = (self._prior.own_variance(x, self._every) - explained).clamp(min=0) * self._scale
        mean = (between @ self._solved)[..., 0]
        return self._mean + self.spread * mean, self.spread * (variance + self._noise**2).sqrt()

    def tangent(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The same to first order round `t[0]`, which costs as much for many points as for three."""
        if len(t) == 1:
            return self(t)
        with torch.enable_grad():
            # A copy for each quantity, so that one pass gives all slopes.
            own = t[0].repeat(len(self._every), 1, 1).requires_grad_()
            found = self(own)
            slopes = [
                torch.autograd.grad(each.sum(), own, retain_graph=True)[0][:, 0] for each in found
            ]
        mean, deviation = (
            each.detach() + slope @ (t - t[0]).T for each, slope in zip(found, slopes, strict=True)
        )
        return mean, deviation
