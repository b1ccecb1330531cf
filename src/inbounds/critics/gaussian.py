"""One Gaussian process for each quantity, all in one batch, in float64.

The kernel is Matérn 5/2 plus linear and square terms. Its inputs are a learned blend of the columns'
plain, logarithmic and whitened views, with one weight a column, and a few learned slants across
columns. The quantity passes through a learned asinh warp, which is linear or logarithmic as the data
asks. Inducing rows (FITC) bound the cost.
"""

import torch
from torch import Tensor, nn

SLANTS = 4
SLANT_ROWS = 600  # the rows at which a slant may grow as large as a column's own weight
JITTER = 1e-7  # of the prior variance


def asinh(x: Tensor) -> Tensor:
    """From operations that ONNX runs in float64."""
    return torch.where(x < 0, -((x * x + 1).sqrt() - x).log(), ((x * x + 1).sqrt() + x).log())


def _kernel(a: Tensor, b: Tensor, sizes: Tensor) -> Tensor:
    """Between scaled inputs (k, n, d) and (k, m, d). `sizes` (k, 3) weigh its parts."""
    smooth, linear, square = sizes[:, :, None, None].unbind(1)
    a2, b2, products = a * a, b * b, a @ b.mT
    r = (
        ((5 * a2.sum(2, keepdim=True) + 5 * b2.sum(2)[:, None]).add(products, alpha=-10))
        .clamp(min=1e-12)
        .sqrt()
    )
    plain = torch.baddbmm(
        torch.addcmul(torch.ones_like(linear), linear, products), a2 * square, b2.mT
    )
    return torch.addcmul(
        plain, torch.addcmul(smooth, r, torch.addcmul(smooth, r, smooth / 3)), (-r).exp()
    )


def _prior(a: Tensor, sizes: Tensor) -> Tensor:
    squares = a * a
    return (
        1
        + sizes[:, :1]
        + sizes[:, 1:2] * squares.sum(2)
        + sizes[:, 2:] * (squares * squares).sum(2)
    )


def _scaled(views: Tensor, weights: Tensor) -> Tensor:
    """`views` are (3, ..., n, d), and `weights` (k, 3 + SLANTS, d)."""
    x = views[0] * weights[:, :1] + views[1] * weights[:, 1:2] + views[2] * weights[:, 2:3]
    return torch.cat([x, views[0] @ weights[:, 3:].mT], 2)


class Hyperparameters(nn.Module):
    def __init__(self, quantities: int, inputs: int) -> None:
        super().__init__()

        def each(*values: float) -> nn.Parameter:
            return nn.Parameter(torch.tensor(values, dtype=torch.float64).repeat(quantities, 1))

        self.relevance, self.sizes = each(*[0.0] * inputs), each(0.0, -1.0, -1.0)
        self.blend, self.noise, self.shift, self.bend = (
            each(0.0, 0.0, -0.5),
            each(-2.0),
            each(0.0),
            each(1.0),
        )

        self.slants = nn.Parameter(
            0.2 * torch.randn(quantities, SLANTS, inputs, dtype=torch.float64)
        )

    def weights(self, at: Tensor) -> Tensor:
        relevance, blend = self.relevance[at], (2 * self.blend[at]).softmax(1)
        each = blend[..., None] * relevance.exp()[:, None]
        return torch.cat([each, self.slants[at]], 1) * (0.7 / relevance.shape[1] ** 0.5)

    def variance(self, at: Tensor) -> Tensor:
        return 1e-6 + (2 * self.noise[at]).exp()

    def warp(self, y: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        """`y` (k, n) warped, and the logarithm of the warp's slope."""
        width = self.width(at)
        inner = (y - self.shift[at]) / width
        return inner.asinh(), -width.log() - inner.square().log1p() / 2

    def width(self, at: Tensor) -> Tensor:
        return 0.15 + self.bend[at].exp()

    def loss(self, views: Tensor, y: Tensor, at: Tensor, batch: int) -> Tensor:
        """The negative log marginal likelihood of `batch` random rows of each of `y` (k, n)."""
        y_rows = y.shape[1]
        rows = (torch.rand(y.shape) + y.isnan()).argsort(1)[:, :batch]
        known = ~(y := y.gather(1, rows)).isnan()
        warped, slope = self.warp(y.nan_to_num(), at)
        target, _, spread = standardised(warped, known)
        x = _scaled(views[:, rows], self.weights(at))
        gram = _kernel(x, x, self.sizes[at].exp())
        noise = self.variance(at) + JITTER * gram.diagonal(0, 1, 2).detach() + 1e8 * ~known
        with torch.no_grad():
            inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram + noise.diag_embed()).L)
            solved = (inverse @ target[..., None])[..., 0]
            slopes = (inverse - solved[..., None] * solved[:, None]) / 2
        # This has the likelihood's gradient, which spares differentiating the factorisation.
        moved = (
            (slopes * gram).sum()
            + (slopes.diagonal(0, 1, 2) * noise).sum()
            + (solved * target).sum()
        )
        moved = moved - ((slope - spread.log()) * known).sum()
        doubt = (self.shift[at] / 2).square().sum() + ((self.bend[at] - 1) / 2).square().sum()
        doubt = doubt + (self.sizes[at] / 4).square().sum() + (self.blend[at] / 2).square().sum()
        doubt = doubt + (self.slants[at] / min(1.5, (y_rows / SLANT_ROWS) ** 2)).square().sum()
        return (moved + doubt / 2 + self.weights(at)[:, :3].sum()) / known.sum()


def standardised(warped: Tensor, known: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row of `warped` with mean 0 and spread 1 over its `known` cells; and those two."""
    count = known.sum(1, keepdim=True).clamp(min=1)
    mean = (warped * known).sum(1, keepdim=True) / count
    spread = ((((warped - mean) * known).square().sum(1, keepdim=True)) / count + 1e-10).sqrt()
    return (warped - mean) / spread * known, mean, spread


class Posterior(nn.Module):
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

    def forward(self, views: Tensor, at: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        x, sizes = _scaled(views, self.weights[at]), self.sizes[at]
        between = _kernel(x, self.points[at], sizes)
        variance = _prior(x, sizes) - (between @ self.explained[at]).square().sum(2)
        return (between @ self.solved[at])[..., 0], variance.clamp(min=0) + self.noise[at]


@torch.no_grad()
def condition(
    prior: Hyperparameters, views: Tensor, targets: Tensor, urgency: Tensor, size: int
) -> tuple[Posterior, Tensor, Tensor]:
    """The posterior given `targets` (k, n), and each row's mean and variance without itself.

    The `size` rows of least `urgency` are the inducing ones.
    """
    every = torch.arange(len(targets))
    weights, sizes, noises = prior.weights(every), prior.sizes.exp(), prior.variance(every)
    found = []
    for k, target in enumerate(targets):
        x, own, known = _scaled(views, weights[k : k + 1]), sizes[k : k + 1], ~target.isnan()
        points, y = x[:, urgency[k].argsort()[:size]], target.nan_to_num()
        gram, eye = _kernel(points, points, own)[0], torch.eye(points.shape[1], dtype=x.dtype)
        root = torch.linalg.cholesky(gram + JITTER * gram.diagonal().diag())
        basis = torch.linalg.solve_triangular(root, _kernel(points, x, own)[0], upper=False)
        noise = (_prior(x, own)[0] - basis.square().sum(0)).clamp(min=0) + noises[k] + 1e8 * ~known
        strengths, axes = torch.linalg.eigh((basis / noise) @ basis.T)
        left, turned = 1 / (1 + strengths.clamp(min=0)), axes.T @ basis
        mean, doubt = left * (turned @ (y / noise)), left @ turned.square()
        back = torch.linalg.solve_triangular(root.T, eye, upper=True) @ axes
        free = (1 - doubt / noise).clamp(min=1e-9)
        unseen = y - (y - mean @ turned) / free, noise / free
        found.append((points[0], back @ mean[:, None], back * (1 - left).sqrt(), *unseen))
    points, solved, explained, means, variances = map(torch.stack, zip(*found, strict=True))
    parts = {"weights": weights, "sizes": sizes, "noise": noises}
    return (
        Posterior(parts | {"points": points, "solved": solved, "explained": explained}),
        means,
        variances,
    )
