"""Small networks, and data to train them on. It needs PyTorch."""

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import fedsp
from fedsp.pytorch import Learner

_NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU")
CUDA = pytest.param("cuda", marks=[_NO_GPU, pytest.mark.slow])
DEVICES = ["cpu", CUDA]


def blobs(site, rows=200, seed=0):
    """Three overlapping classes. The last site is small, and has only the one in the middle."""
    generator = torch.Generator().manual_seed(10 * seed + site)
    labels = (
        torch.ones(rows // 4) if site == 2 else 2 * (torch.rand(rows, generator=generator) < 0.5)
    )
    points = torch.randn(len(labels), 4, generator=generator) + 0.8 * labels[:, None]
    return TensorDataset(points, labels.long())


def module(hidden=16, seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(4, hidden), nn.ReLU(), nn.Dropout(0.1), nn.Linear(hidden, 3))


def train(
    models=None,
    rounds=60,
    out=None,
    method=None,
    fairness=1,
    in_process=True,
    has_test=True,
    **keys,
):
    models = models or [module(seed=k) for k in range(3)]
    learners = [
        Learner(m, blobs(k), test=blobs(k, 400, 1) if has_test else None)
        for k, m in enumerate(models)
    ]
    job = {"problem": {"name": "network", "fairness": fairness}, "sites": ["a", "b", "c"], **keys}
    job |= {"method": {"batch": 64, **(method or {})}, "stop": {"max_rounds": rounds}}
    return fedsp.run(job, oracle=learners, out=out, in_process=in_process)
