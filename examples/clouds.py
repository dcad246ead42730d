"""A GAN for clouds.yaml. Of eight clouds on a ring, each of four sites holds two."""

import torch
from torch import nn
from torch.nn.functional import softplus
from torch.utils.data import TensorDataset

from fedsp.pytorch import MinMax

ANGLES = torch.arange(8) * torch.pi / 4
CLOUDS = 2 * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
SPREAD = 0.1
NOISE = 2


def network(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(64, outputs))


def judged(generator: nn.Module) -> tuple[int, float]:
    """The clouds that get 2% of the generated points, and the share of points that are near one."""
    distances, nearest = torch.cdist(generator(torch.randn(2000, NOISE)), CLOUDS).min(1)
    is_near = distances < 3 * SPREAD
    return int((nearest[is_near].bincount() >= 40).sum()), float(is_near.float().mean())


def make(data: str) -> MinMax:
    """`data` is the site's --data. Here it is the site's number; usually it is a file to open."""
    generator = network(NOISE, 2)
    critic = network(2, 1)
    own = CLOUDS[2 * int(data) : 2 * int(data) + 2].repeat(1000, 1)
    own += SPREAD * torch.randn(own.shape, generator=torch.Generator().manual_seed(int(data)))

    def losses(batch):
        (real,) = batch
        fooled = critic(generator(torch.randn(len(real), NOISE)))
        return {
            "generator": softplus(-fooled).mean(),
            "critic": softplus(-critic(real)).mean() + softplus(fooled).mean(),
        }

    return MinMax(
        {"generator": generator, "critic": critic},
        losses,
        dataset=TensorDataset(own),
        validation=0.05,
        metrics={"clouds": lambda _: judged(generator)[0], "near": lambda _: judged(generator)[1]},
    )
