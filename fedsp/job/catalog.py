"""The problems and the methods by name, and the choice among the methods."""

from typing import Any, NamedTuple

from fedsp.auto.barycenter import BarycenterAuto
from fedsp.auto.graph import GraphAuto, LocalAuto
from fedsp.auto.search import Auto
from fedsp.core.errors import listed, quoted, suggestion
from fedsp.core.method import SHAPES, JobTraits, Method, Shape
from fedsp.linear.describe.problem import Describe, NoRounds
from fedsp.linear.regression.newton import LikelihoodNewton
from fedsp.linear.regression.problem import Regression
from fedsp.linear.robust import AUC, RobustLeastSquares, RobustRegression
from fedsp.linear.worst_site import WorstSite
from fedsp.markets.allocation.methods import ADMM, AllocationAuto
from fedsp.markets.allocation.problem import Allocation
from fedsp.markets.cournot import Cournot
from fedsp.markets.market import Market
from fedsp.networks.method import NetworkTraining, Training
from fedsp.networks.minmax.method import MinMaxAuto
from fedsp.networks.minmax.problem import MinMax
from fedsp.networks.problem import Network
from fedsp.privacy.fit import PrivateFit
from fedsp.problems.barycenter import Barycenter
from fedsp.problems.base import Problem
from fedsp.problems.custom import Custom
from fedsp.problems.matrices import MatrixGame, QuadraticGame
from fedsp.published.decentralized.barycenter import BarycenterDMP
from fedsp.published.decentralized.baselines import ADCWB, IBP
from fedsp.published.decentralized.method import DMP, Sliding
from fedsp.published.decoupled.baselines import DecoupledGDA
from fedsp.published.decoupled.method import DM
from fedsp.published.gradient import GDA, OGDA, CatalystEG, Extragradient
from fedsp.published.paus.method import PAUS, PAUSR, SMMDS, MirrorProx
from fedsp.published.proxskip.baselines import FedGDAGT, LocalEG, LocalGDA
from fedsp.published.proxskip.method import ProxSkip
from fedsp.published.svogs.baselines import EGS, OMASHA, TPA, TPAPP
from fedsp.published.svogs.method import SVOGS

# The methods by shape and name, and the choice among them.


METHODS: dict[Shape, dict[str, type[Method[Any]]]] = {
    "data": {
        "auto": Auto,
        "svogs": SVOGS,
        "proxskip": ProxSkip,
        "paus": PAUS,
        "paus-r": PAUSR,
        "gda": GDA,
        "extragradient": Extragradient,
        "mirror-prox": MirrorProx,
        "ogda": OGDA,
        "smmds": SMMDS,
        "local-gda": LocalGDA,
        "local-eg": LocalEG,
        "fedgda-gt": FedGDAGT,
        "egs": EGS,
        "tpapp": TPAPP,
        "tpa": TPA,
        "omasha": OMASHA,
        "catalyst-eg": CatalystEG,
    },
    "players": {
        "auto": Auto,
        "dm": DM,
        "extragradient": Extragradient,
        "decoupled-gda": DecoupledGDA,
        "catalyst-eg": CatalystEG,
    },
    "graph": {"auto": GraphAuto, "dmp": DMP, "dmp-sliding": Sliding},
    "barycenter": {"auto": BarycenterAuto, "dmp": BarycenterDMP, "adcwb": ADCWB, "ibp": IBP},
}


class Specialist(NamedTuple):
    """Methods for one kind of job. If the first supports a job, no others are offered for it."""

    what: str
    shape: Shape
    methods: dict[str, type[Method[Any]]]


SPECIALISTS = [
    Specialist("training on minibatches", "data", {"auto": NetworkTraining}),
    Specialist("training on minibatches", "data", {"auto": Training}),
    Specialist("`auto` on modules", "data", {"auto": MinMaxAuto}),
    Specialist("regression", "data", {"auto": LikelihoodNewton}),
    Specialist("describe", "data", {"auto": NoRounds}),
    Specialist("`privacy`", "data", {"auto": PrivateFit}),
    Specialist("a problem with local blocks", "graph", {"auto": LocalAuto}),
    Specialist("an allocation", "data", {"auto": AllocationAuto, "admm": ADMM}),
]


def choose(job: JobTraits) -> type[Method[Any]]:
    """The class of the job's method. ValueError says why there is none, and what to use."""
    name = job.method_name
    here = SHAPES[job.shape].words
    for what, shape, methods in SPECIALISTS:
        if next(iter(methods.values())).supports(job):
            if name not in methods:
                raise ValueError(
                    f"{what} has no method but {listed(list(methods))}; remove {quoted(name)}"
                )
            if shape != job.shape:
                raise ValueError(f"{what} needs {SHAPES[shape].words}, and this is {here}")
            return methods[name]
    suited = [known for known, kind in METHODS[job.shape].items() if kind.supports(job)]
    if name in suited:
        return METHODS[job.shape][name]
    homes = [SHAPES[shape].words for shape, methods in METHODS.items() if name in methods]
    homes += {what: None for what, _, methods in SPECIALISTS if name in methods}
    if not homes:
        remedy = f"unless its plug-in is loaded with --plugin; {suggestion(name, suited)}"
        raise ValueError(f"{quoted(name)} is unknown {remedy}")
    reason = f"is for {homes[0]}, and this is {here}"
    if name in METHODS[job.shape]:
        reason = f"does not converge on {job.problem}, which is linear in a block"
    raise ValueError(f"{name} {reason}; use {listed(suited, 20)}")


# The problems by name.


PROBLEMS: dict[str, type[Problem]] = {
    "regression": Regression,
    "describe": Describe,
    "robust-regression": RobustRegression,
    "robust-least-squares": RobustLeastSquares,
    "worst-site": WorstSite,
    "network": Network,
    "minmax": MinMax,
    "auc": AUC,
    "matrix-game": MatrixGame,
    "quadratic-game": QuadraticGame,
    "cournot": Cournot,
    "market": Market,
    "allocation": Allocation,
    "barycenter": Barycenter,
    "custom": Custom,
}
