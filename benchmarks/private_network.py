"""Fashion-MNIST at ε = 3: ten like sites under `privacy`, beside Opacus on the pooled rows."""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fedsp
from benchmarks.images import fashion
from benchmarks.measure import print_table
from fedsp.pytorch import Learner, load

EPSILON, DELTA, SITES = 3.0, 1e-6, 10


def build() -> nn.Module:
    torch.manual_seed(0)
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 5, 2, 2), nn.Tanh(), nn.Conv2d(8, 16, 3, 2, 1), nn.Tanh()),
        *(nn.Flatten(), nn.Linear(16 * 7 * 7, 10)),
    )


def ours(images: Any, labels: Any, privacy: dict[str, float] | None) -> nn.Module:
    sites = [
        Learner(build(), TensorDataset(images[k::SITES], labels[k::SITES])) for k in range(SITES)
    ]
    job = {"problem": {"name": "network", "fairness": 0}, "sites": SITES, "privacy": privacy}
    return load(build(), fedsp.run(job | {"stop": {"max_rounds": 100}}, oracle=sites))


def theirs(images: Any, labels: Any, step: float, epochs: int = 10) -> nn.Module:
    from opacus import PrivacyEngine

    model = build()
    private, optimiser, batches = PrivacyEngine().make_private_with_epsilon(
        module=model,
        optimizer=torch.optim.SGD(model.parameters(), step, momentum=0.9),
        data_loader=DataLoader(TensorDataset(images, labels), 2048),
        target_epsilon=EPSILON,
        target_delta=DELTA,
        epochs=epochs,
        max_grad_norm=0.1,
    )
    for _ in range(epochs):
        for rows, targets in batches:
            optimiser.zero_grad()
            nn.functional.cross_entropy(private(rows), targets).backward()
            optimiser.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of Fashion-MNIST")
    parser.add_argument("--rival", action="store_true", help="measure Opacus instead of fedsp")
    arguments = parser.parse_args()
    logging.getLogger("fedsp").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    (images, labels), (tests, truth) = (fashion(arguments.data, part) for part in ("train", "t10k"))
    images, tests = images / 127.5 - 1, tests / 127.5 - 1
    if arguments.rival:
        models = {f"Opacus, step {step}": theirs(images, labels, step) for step in (4, 16, 48)}
    else:
        budgets = {"fedsp": {"epsilon": EPSILON, "delta": DELTA}, "fedsp, no privacy": None}
        models = {name: ours(images, labels, budget) for name, budget in budgets.items()}
    with torch.no_grad():
        hits = {name: model.eval()(tests).argmax(1) == truth for name, model in models.items()}
    print_table(["", "accuracy"], [[name, f"{h.float().mean():.3f}"] for name, h in hits.items()])


if __name__ == "__main__":
    main()
