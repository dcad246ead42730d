"""PyTorch modules and losses as sites. They need the `torch` extra."""

from fedsp.networks.pytorch.learner import Learner
from fedsp.networks.pytorch.minmax import MinMax
from fedsp.networks.pytorch.oracle import TorchOracle
from fedsp.networks.pytorch.weights import load

__all__ = ["Learner", "MinMax", "TorchOracle", "load"]
