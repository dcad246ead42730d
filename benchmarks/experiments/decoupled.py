"""Two players: the game Q, its variants, and the paper's worst-case bilinear instance."""

from benchmarks.experiments.common import AUTO, Bench, print_costs
from fedsp.sweep.tuning import Axis
from testbed.instances import TwoPlayers, game_q, worst_case_bilinear

LIMIT = 20_000
# As tuned on Q
RIVALS = {
    "dm": {"step": Axis(1.54)},
    "decoupled-gda": {"step": Axis(0.01), "local_steps": Axis(100, 1, 10_000)},
    "catalyst-eg": {
        "step": Axis(0.00917),
        "regularization": Axis(0.148),
        "inner_steps": Axis(1, 1),
        "momentum": Axis(0.881, from_one=True),
    },
    "extragradient": {},
}


def compare(bench: Bench, title: str, game: TwoPlayers, tune: bool = False) -> list:
    problem = {"name": "custom", "split": "players", "blocks": game.blocks}
    job = {"problem": problem, "sites": 2, "stop": {"max_rounds": LIMIT}}
    groups = bench.compare(job, {**AUTO, **RIVALS}, oracle=game.oracles, tune=tune)
    print_costs(title, groups)
    return groups


def run(bench: Bench) -> None:
    bench.draw("decoupled", compare(bench, "Q", game_q()))


def run_more(bench: Bench) -> None:
    compare(bench, "Q with ‖B‖ = 10", game_q(coupling=10), tune=True)
    compare(bench, "Q's bilinear part on [−1, 1]", game_q(curvature=0), tune=True)
    compare(bench, "worst case, 21 + 21 variables", worst_case_bilinear(21), tune=True)
