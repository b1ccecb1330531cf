"""One Gaussian process for each quantity, all in one batch, in float64.

    k, n, m, d   quantities, rows, inducing rows, input features
    views        (3, n, d) the features: plain, as logarithms, and whitened
    x            (k, n, d) a learned blend of the views, with one weight a column; and then,
                 with enough rows, the plain features along a few learned `directions`
    kernel       1 + s₁·Matérn 5/2(‖x − x′‖) + s₂·Σ x x′ + s₃·Σ x² x′², where s are the `sizes`
    warp         asinh((y − shift) / width), which is linear or logarithmic as the data asks

The hyperparameters maximise the marginal likelihood of random batches. The posterior is FITC: each
row is explained by the m inducing rows, and what they leave of its variance counts as noise.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from inbounds.training.layers import parameter_rows

JITTER = 1e-7  # of the prior variance
IGNORED = 1e8  # the noise of a row whose value is unknown


def asinh(x: Tensor) -> Tensor:
    """From operations that ONNX runs in float64."""
    return torch.where(x < 0, -((x * x + 1).sqrt() - x).log(), ((x * x + 1).sqrt() + x).log())


def kernel(a: Tensor, b: Tensor, sizes: Tensor) -> Tensor:
    """(k, n, m), between scaled inputs (k, n, d) and (k, m, d)."""
    smooth, linear, square = sizes[:, :, None, None].unbind(1)
    a2, b2, products = a * a, b * b, a @ b.mT
    five_r2 = (5 * a2.sum(2, keepdim=True) + 5 * b2.sum(2)[:, None]).add(products, alpha=-10)
    r = five_r2.clamp(min=1e-12).sqrt()  # √5 times the distance
    polynomial = torch.addcmul(torch.ones_like(linear), linear, products)
    polynomial = torch.baddbmm(polynomial, a2 * square, b2.mT)
    matern = torch.addcmul(smooth, r, torch.addcmul(smooth, r, smooth / 3))  # s₁·(1 + r + r²/3)
    return torch.addcmul(polynomial, matern, (-r).exp())


def prior_variance(x: Tensor, sizes: Tensor) -> Tensor:
    """The kernel between each of `x` (k, n, d) and itself."""
    smooth, linear, square = sizes[:, :, None].unbind(1)
    x2 = x * x
    return 1 + smooth + linear * x2.sum(2) + square * (x2 * x2).sum(2)


def scaled(views: Tensor, weights: Tensor) -> Tensor:
    """`views` are (3, ..., n, d), and `weights` (k, 3 + directions, d)."""
    x = views[0] * weights[:, :1] + views[1] * weights[:, 1:2] + views[2] * weights[:, 2:3]
    return torch.cat([x, views[0] @ weights[:, 3:].mT], 2)


class Hyperparameters(nn.Module):
    def __init__(self, quantities: int, inputs: int, directions: int = 0) -> None:
        super().__init__()

        each = partial(parameter_rows, quantities)
        self.relevance, self.sizes = each(*[0.0] * inputs), each(0.0, -1.0, -1.0)
        self.blend = each(0.0, 0.0, -0.5)
        self.noise = each(-2.0)
        self.shift = each(0.0)
        self.bend = each(1.0)
        self.directions = nn.Parameter(0.2 * torch.randn(quantities, directions, inputs).double())

    def weights(self, at: Tensor) -> Tensor:
        relevance, blend = self.relevance[at], (2 * self.blend[at]).softmax(1)
        each = blend[..., None] * relevance.exp()[:, None]
        return torch.cat([each, self.directions[at]], 1) * (0.7 / relevance.shape[1] ** 0.5)

    def variance(self, at: Tensor) -> Tensor:
        return 1e-6 + (2 * self.noise[at]).exp()

    def warp(self, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """`y` (k, n) warped, and the logarithm of the warp's slope."""
        width = self.width(at)
        inner = (y - self.shift[at]) / width
        return inner.asinh(), -width.log() - inner.square().log1p() / 2

    def width(self, at: Tensor) -> Tensor:
        return 0.15 + self.bend[at].exp()

    def _log_prior_cost(self, at: Tensor) -> Tensor:
        """Normal priors on most parts, and an exponential one that switches columns off."""
        squares = (self.shift[at] / 2).square().sum() + ((self.bend[at] - 1) / 2).square().sum()
        squares = (
            squares + (self.sizes[at] / 4).square().sum() + (self.blend[at] / 2).square().sum()
        )
        squares = squares + (self.directions[at] / 3).square().sum()
        return squares / 2 + self.weights(at)[:, :3].sum()

    def loss(self, views: Tensor, y: Tensor, at: Tensor, batch: int) -> Tensor:
        """For the quantities `at`, whose values are `y`: the cost of `batch` random rows of each."""
        rows = (torch.rand(y.shape) + y.isnan()).argsort(1)[:, :batch]  # known ones first
        chosen = y.gather(1, rows)
        known = ~chosen.isnan()
        warped, log_slope = self.warp(chosen.nan_to_num(), at)
        z, _, spread = standardised(warped, known)
        x = scaled(views[:, rows], self.weights(at))
        gram = kernel(x, x, self.sizes[at].exp())
        noise = self.variance(at) + JITTER * gram.diagonal(0, 1, 2).detach() + IGNORED * ~known
        log_jacobian = ((log_slope - spread.log()) * known).sum()
        cost = likelihood_cost(gram, noise, z) - log_jacobian
        return (cost + self._log_prior_cost(at)) / known.sum()


def likelihood_cost(gram: Tensor, noise: Tensor, z: Tensor) -> Tensor:
    """It has the gradient of the negative log marginal likelihood, though not its value.

    With K = gram + diag(noise) and a = K⁻¹z, that gradient is (K⁻¹ − aaᵀ)/2 in K and a in z. Writing
    it out spares differentiating the factorisation.
    """
    with torch.no_grad():
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram + noise.diag_embed()).L)
        a = (inverse @ z[..., None])[..., 0]
        slopes = (inverse - a[..., None] * a[:, None]) / 2
    return (slopes * gram).sum() + (slopes.diagonal(0, 1, 2) * noise).sum() + (a * z).sum()


def standardised(warped: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row of `warped` with mean 0 and spread 1 over its `known` cells; and those two."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = (warped * known).sum(1, keepdim=True) / count
    spread = ((((warped - mean) * known).square().sum(1, keepdim=True)) / count + 1e-10).sqrt()
    return (warped - mean) / spread * known, mean, spread


class Process(nn.Module):
    """Calling it gives the mean and variance of each warped quantity, shape (k, n)."""

    weights: Tensor
    sizes: Tensor
    noise: Tensor
    points: Tensor
    solved: Tensor
    explained: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name in ("weights", "sizes", "noise", "points", "solved", "explained"):
            self.register_buffer(name, tensors[name])

    def forward(self, views: Tensor) -> tuple[Tensor, Tensor]:
        x = scaled(views, self.weights)
        between = kernel(x, self.points, self.sizes)
        variance = prior_variance(x, self.sizes) - (between @ self.explained).square().sum(2)
        return (between @ self.solved)[..., 0], variance.clamp(min=0) + self.noise


class Normal(NamedTuple):
    mean: Tensor
    variance: Tensor


class _Conditioned(NamedTuple):
    """One quantity's part of a `Process`, and each row's prediction without that row."""

    points: Tensor
    solved: Tensor
    explained: Tensor
    left_out_mean: Tensor
    left_out_variance: Tensor


def _condition_one(
    x: Tensor, z: Tensor, inducing: Tensor, sizes: Tensor, noise: Tensor
) -> _Conditioned:
    """FITC as linear regression on a whitened basis: z = basisᵀ·w + noise, with w ~ N(0, I)."""
    points, y = x[:, inducing], z.nan_to_num()
    gram = kernel(points, points, sizes)[0]
    root = torch.linalg.cholesky(gram + JITTER * gram.diagonal().diag())
    basis = torch.linalg.solve_triangular(root, kernel(points, x, sizes)[0], upper=False)
    unexplained = (prior_variance(x, sizes)[0] - basis.square().sum(0)).clamp(min=0)
    noise = unexplained + noise + IGNORED * z.isnan()

    # Along these axes the weights are independent, and keep the share `left` of their variance.
    strengths, axes = torch.linalg.eigh((basis / noise) @ basis.T)
    left, turned = 1 / (1 + strengths.clamp(min=0)), axes.T @ basis
    weights = left * (turned @ (y / noise))
    eye = torch.eye(len(inducing), dtype=x.dtype)
    from_kernel = torch.linalg.solve_triangular(root.T, eye, upper=True) @ axes

    one_less_leverage = (1 - left @ turned.square() / noise).clamp(min=1e-9)
    return _Conditioned(
        points=points[0],
        solved=from_kernel @ weights[:, None],
        explained=from_kernel * (1 - left).sqrt(),
        left_out_mean=y - (y - weights @ turned) / one_less_leverage,
        left_out_variance=noise / one_less_leverage,
    )


@torch.no_grad()
def condition(
    prior: Hyperparameters, views: Tensor, z: Tensor, inducing: Tensor
) -> tuple[Process, Normal]:
    """The posterior given `z` (k, n) and its `inducing` rows (k, m); and leave-one-out predictions."""
    every = torch.arange(len(z))
    weights, sizes, noise = prior.weights(every), prior.sizes.exp(), prior.variance(every)
    each = [
        _condition_one(scaled(views, weights[[k]]), z[k], inducing[k], sizes[[k]], noise[k])
        for k in range(len(z))
    ]
    found = _Conditioned(*map(torch.stack, zip(*each, strict=True)))
    posterior = Process({"weights": weights, "sizes": sizes, "noise": noise} | found._asdict())
    return posterior, Normal(found.left_out_mean, found.left_out_variance)
