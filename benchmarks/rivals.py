"""FedAvg and FedAdam as Flower computes them but in one process, and training on pooled rows."""

import math
from typing import Any, NamedTuple

import torch
from torch import nn

from benchmarks.images import Federation


class Tuning(NamedTuple):
    rate: float  # of the sites' SGD. It falls to 0 along a cosine, as the rounds are known.
    steps: int
    batch: int
    eta: float = 0.0  # FedAdam's step at the server; 0 is FedAvg
    tau: float = 1e-3

    def __str__(self) -> str:
        name = f"FedAdam, eta {self.eta:g}, tau {self.tau:g}" if self.eta else "FedAvg"
        return f"{name}, {self.steps} × {self.batch} rows at {self.rate:g}"


def accuracies(model: Any, federation: Federation) -> tuple[float, float]:
    """On all test rows, and at the worst site."""
    with torch.no_grad():
        hits = [model.eval()(x).argmax(1) == y for x, y in (s.tensors for s in federation.test)]
    return torch.cat(hits).double().mean().item(), min(h.double().mean().item() for h in hits)


def train_locally(model: Any, site: Any, tuning: Tuning, progress: float) -> None:
    rate, parameters = (
        tuning.rate * (1 + math.cos(math.pi * progress)) / 2,
        list(model.parameters()),
    )
    for _ in range(tuning.steps):
        images, labels = site[torch.randint(len(site), (tuning.batch,))]
        loss = nn.functional.cross_entropy(model(images), labels)
        for parameter, gradient in zip(
            parameters, torch.autograd.grad(loss, parameters), strict=True
        ):
            parameter.data.sub_(gradient, alpha=rate)


def simulated(federation: Federation, tuning: Tuning, rounds: int) -> Any:
    model, rows = federation.build(), sum(map(len, federation.train))
    tensors = [t for t in model.state_dict().values() if t.is_floating_point()]
    x = nn.utils.parameters_to_vector(tensors)
    momentum, squares = torch.zeros_like(x), torch.zeros_like(x)

    def load() -> None:
        for tensor, part in zip(tensors, x.split([t.numel() for t in tensors]), strict=True):
            tensor.copy_(part.view_as(tensor))

    for k in range(1, rounds + 1):
        move = -x
        for site in federation.train:
            load()
            train_locally(model, site, tuning, (k - 1) / rounds)
            move += len(site) / rows * nn.utils.parameters_to_vector(tensors)
        if tuning.eta:
            momentum, squares = momentum.lerp(move, 0.1), squares.lerp(move * move, 0.01)
            eta = tuning.eta * math.sqrt(1 - 0.99 ** (k + 1)) / (1 - 0.9 ** (k + 1))
            move = eta * momentum / (squares.sqrt() + tuning.tau)
        x += move
    load()
    return model


def pooled(federation: Federation, rate: float, epochs: int = 12, batch: int = 64) -> Any:
    """AdamW, with a warm-up and then a cosine."""
    model = federation.build()
    images, labels = map(torch.cat, zip(*(site.tensors for site in federation.train), strict=True))
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(labels)).split(batch)]
    optimiser = torch.optim.AdamW(model.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, len(batches), pct_start=0.1)
    for rows in batches:
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(images[rows]), labels[rows]).backward()
        optimiser.step()
        schedule.step()
    return model
