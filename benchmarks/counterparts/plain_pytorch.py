"""The work of `benchmarks.hardware`: its modules and rows, as fedsp's site or in a plain loop.

Usage: plain_pytorch.py HISTORY WORK ROUNDS STEPS [opacus]

Each row of HISTORY ends so many steps of Adam. The rows are random, as only speed is judged.
"""

import os
import sys
import time
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils.data import TensorDataset

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_BATCHES = 20  # in a site's rows


class Work(NamedTuple):
    model: Any
    rows: TensorDataset
    batch: int
    loss: Any = nn.functional.cross_entropy


def next_token(output: Any, tokens: Any) -> Any:
    scores = getattr(output, "logits", output)[:, :-1]
    return nn.functional.cross_entropy(scores.flatten(0, 1), tokens[:, 1:].flatten())


def classifier(model: Any, shape: tuple[int, ...], batch: int) -> Work:
    inputs = torch.randn(_BATCHES * batch, *shape, device=DEVICE)
    labels = torch.randint(10, (len(inputs),), device=DEVICE)
    return Work(model.to(DEVICE), TensorDataset(inputs, labels), batch)


def layers(*widths: int) -> Any:
    hidden = [(nn.Linear(a, b), nn.ReLU()) for a, b in pairwise(widths[:-1])]
    return nn.Sequential(*(layer for pair in hidden for layer in pair), nn.Linear(*widths[-2:]))


def work(name: str) -> Work:
    torch.manual_seed(0)
    if name == "small":  # 9,000 numbers
        return classifier(layers(60, 128, 10), (60,), 256)
    if name == "wide":  # 12 million
        return classifier(layers(1900, 2048, 2048, 1900, 10), (1900,), 256)
    if name == "gpt2":
        import transformers

        model = transformers.GPT2LMHeadModel(transformers.GPT2Config(use_cache=False))
        tokens = torch.randint(50_000, (_BATCHES * 16, 256), device=DEVICE)
        return Work(model.to(DEVICE), TensorDataset(tokens, tokens), 16, next_token)
    import torchvision

    model = getattr(torchvision.models, name)(num_classes=10)
    return classifier(model, (3, 128, 128), 256 if DEVICE.type == "cuda" else 32)


def site(name: str) -> Any:
    """For --oracle, with the work's name as --data."""
    from fedsp.pytorch import Learner

    model, rows, _, loss = work(os.path.basename(name))
    return Learner(model, rows, loss)


def train(history: str, name: str, rounds: int, steps: int, is_private: bool) -> None:
    model, rows, batch, loss = work(name)
    optimiser: Any = torch.optim.Adam(model.parameters(), 1e-4)
    if is_private:
        from opacus import GradSampleModule
        from opacus.optimizers import DPOptimizer

        model = GradSampleModule(model)
        optimiser = DPOptimizer(
            optimiser, noise_multiplier=1.0, max_grad_norm=1.0, expected_batch_size=batch
        )
    with open(history, "w") as file:
        file.write("round,seconds\n")
        for k in range(1, rounds + 1):
            for _ in range(steps):
                inputs, targets = rows[torch.randperm(len(rows), device=DEVICE)[:batch]]
                optimiser.zero_grad()
                last = loss(model(inputs), targets)
                last.backward()
                optimiser.step()
            last.item()  # which waits for the device
            print(f"{k},{time.monotonic()}", file=file, flush=True)


if __name__ == "__main__":
    train(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), "opacus" in sys.argv[5:])
