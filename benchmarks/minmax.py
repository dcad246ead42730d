"""Min-max on modules, with nothing set, beside pooled Adam and local descent-ascent.

python -m benchmarks.minmax {clouds,fashion,auc,adult,round} [--data FOLDER] [--seeds 5]
"""

import argparse
import runpy
import statistics
import time
from pathlib import Path

import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, softplus
from torch.utils.data import TensorDataset

import fedsp
from benchmarks.images import fashion
from benchmarks.tables import adult_frames
from fedsp.pytorch import MinMax, load

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "clouds.py"
BATCH = 128
STEPS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)  # that a rival is tuned over, on a seed of its own
TUNING_SEED = 100


def federated(build, rows, seed, rounds=400, out=None):
    """The players that fedsp trains, and the megabytes that it sends."""
    torch.manual_seed(seed)
    games = [build(part) for part in rows]
    job = {"problem": "minmax", "sites": len(rows), "seed": seed, "stop": {"max_rounds": rounds}}
    result = fedsp.run(job, oracle=[MinMax(**game) for game in games], out=out)
    return load(games[0]["players"], result), (result.bytes_up + result.bytes_down) / 1e6


def parameters_of(player):
    return list(player.parameters()) if isinstance(player, nn.Module) else [player]


class PlainSite:
    """Simultaneous steps of Adam, as a user would write them."""

    def __init__(self, game, step, batch=BATCH):
        self.game = game
        self.batch = batch
        self.groups = {name: parameters_of(player) for name, player in game["players"].items()}
        self.parameters = [p for group in self.groups.values() for p in group]
        raising = game.get("maximize", ())
        options = [{"params": g, "maximize": n in raising} for n, g in self.groups.items()]
        self.adam = torch.optim.Adam(options, step, (0.5, 0.99))

    def step(self):
        rows = self.game["dataset"]
        losses = self.game["loss"](rows[torch.randint(len(rows), (self.batch,))])
        self.adam.zero_grad()
        if isinstance(losses, dict):
            for name, loss in losses.items():
                loss.backward(inputs=self.groups[name], retain_graph=True)
        else:
            losses.backward()
        self.adam.step()
        for name, region in self.game.get("sets", {}).items():
            self.groups[name][0].data.clamp_(*region["box"])


def averaged(build, rows, seed, step, rounds=400, local_steps=10, batch=BATCH):
    """Local steps and plain averaging, which is FedGAN. It answers with its last tenth's mean."""
    torch.manual_seed(seed)
    sites = [PlainSite(build(part), step, batch) for part in rows]
    shares = torch.tensor([len(part) for part in rows]) / sum(map(len, rows))
    point = nn.utils.parameters_to_vector(sites[0].parameters).detach()
    mean = torch.zeros_like(point)
    last = rounds // 10
    for left in reversed(range(rounds)):
        for site in sites:
            nn.utils.vector_to_parameters(point.clone(), site.parameters)
            for _ in range(local_steps):
                site.step()
        ends = [nn.utils.parameters_to_vector(site.parameters).detach() for site in sites]
        point = shares @ torch.stack(ends)
        mean += point * (left < last) / last
    nn.utils.vector_to_parameters(mean, sites[0].parameters)
    return sites[0].game["players"], 2 * 4 * point.numel() * (len(rows) - 1) * rounds / 1e6


def pooled(build, rows, seed, step):
    """4,000 steps, each on as many rows as all sites take together."""
    whole = TensorDataset(*map(torch.cat, zip(*(part.tensors for part in rows), strict=True)))
    return averaged(build, [whole], seed, step, batch=BATCH * len(rows))


def report(name, run, judge, seeds):
    found = [(*judge(players), sent) for players, sent in map(run, range(seeds))]
    cells = [
        f"{statistics.mean(column):.4g} ({min(column):.4g} to {max(column):.4g})"
        for column in zip(*found, strict=True)
    ]
    print(" | ".join([name, *cells]), flush=True)


def report_tuned(name, run, judge, seeds):
    best = max(STEPS, key=lambda step: judge(run(TUNING_SEED, step)[0]))
    report(f"{name}, step {best:g}", lambda seed: run(seed, best), judge, seeds)


def gan(generator, critic, noise, rows):
    def losses(batch):
        fooled = critic(generator(torch.randn(len(batch[0]), noise)))
        real = softplus(-critic(batch[0])).mean()
        return {"generator": softplus(-fooled).mean(), "critic": real + softplus(fooled).mean()}

    return {"players": {"generator": generator, "critic": critic}, "loss": losses, "dataset": rows}


def clouds(arguments):
    """Clouds found, share of points near one, MB."""
    example = runpy.run_path(str(EXAMPLE))
    random = torch.Generator().manual_seed(0)
    centres = (pair.repeat(1000, 1) for pair in example["CLOUDS"].split(2))
    rows = [
        TensorDataset(c + example["SPREAD"] * torch.randn(c.shape, generator=random))
        for c in centres
    ]

    def build(part):
        noise = example["NOISE"]
        return gan(example["network"](noise, 2), example["network"](2, 1), noise, part)

    def judge(players):
        return example["judged"](players["generator"].requires_grad_(False))

    seeds = arguments.seeds
    report("fedsp", lambda seed: federated(build, rows, seed), judge, seeds)
    report("pooled Adam", lambda seed: pooled(build, rows, seed, 1e-3), judge, seeds)
    report_tuned("FedGAN", lambda seed, step: averaged(build, rows, seed, step), judge, seeds)


def small_images(arguments, part):
    """Fashion-MNIST at 14 by 14 pixels, from 0 to 1."""
    images, labels = fashion(arguments.images, part)
    return nn.functional.avg_pool2d(images / 255, 2).flatten(1), labels


def perceptron(inputs, width, outputs):
    return nn.Sequential(nn.Linear(inputs, width), nn.LeakyReLU(0.2), nn.Linear(width, outputs))


def fashion_gan(arguments):
    """Classes with 2% of the generated images, the rarest class's share, MB."""
    images, labels = small_images(arguments, "train")
    rows = [TensorDataset(images[labels // 2 == site]) for site in range(5)]
    torch.manual_seed(0)
    classifier = perceptron(196, 128, 10)
    adam = torch.optim.Adam(classifier.parameters(), 3e-3)
    for batch in torch.randint(len(images), (3000, BATCH)):
        adam.zero_grad()
        cross_entropy(classifier(images[batch]), labels[batch]).backward()
        adam.step()

    def build(part):
        generator = nn.Sequential(perceptron(32, 128, 196), nn.Sigmoid())

        def samples():
            tiles = generator(torch.randn(144, 32)).view(12, 12, 14, 14)
            return tiles.transpose(1, 2).reshape(168, 168)

        return gan(generator, perceptron(196, 128, 1), 32, part) | {
            "pictures": {"Samples": samples}
        }

    def judge(players):
        classes = classifier(players["generator"](torch.randn(5000, 32))).argmax(1)
        shares = classes.bincount(minlength=10) / 5000
        return int((shares >= 0.02).sum()), float(shares.min())

    def run(seed):
        return federated(build, rows, seed, out=arguments.out and arguments.out / str(seed))

    report("fedsp", run, judge, arguments.seeds)
    report("pooled Adam", lambda seed: pooled(build, rows, seed, 1e-3), judge, arguments.seeds)


def auc(arguments):
    """Test AUC, MB. Classes 0 to 4 are positive, and each site has one class of either kind."""
    images, labels = small_images(arguments, "train")
    tests, answers = small_images(arguments, "t10k")
    is_kept = (labels >= 5) | (torch.arange(len(labels)) % 49 == 0)
    chosen = [is_kept & (labels % 5 == site) for site in range(5)]
    rows = [TensorDataset(images[own], (labels[own] < 5).float()) for own in chosen]
    share = float((labels[is_kept] < 5).float().mean())

    def build(part):
        net = perceptron(196, 64, 1)
        means = nn.Parameter(torch.zeros(2))
        alpha = nn.Parameter(torch.zeros(()))

        def loss(batch):  # the square loss of Ying, Wen and Lyu (2016)
            score = net(batch[0])[:, 0].sigmoid()
            positive = (1 - share) * batch[1]
            negative = share * (1 - batch[1])
            spread = positive * (score - means[0]) ** 2 + negative * (score - means[1]) ** 2
            margin = 2 * (1 + alpha) * (negative - positive) * score
            return (spread + margin).mean() - share * (1 - share) * alpha**2

        players = {"net": net, "means": means, "alpha": alpha}
        return {"players": players, "loss": loss, "maximize": ["alpha"], "dataset": part}

    def judge(players):
        return (roc_auc_score(answers < 5, players["net"](tests)[:, 0].detach()),)

    seeds = arguments.seeds
    report("fedsp", lambda seed: federated(build, rows, seed), judge, seeds)
    report("fedsp, 80 rounds", lambda seed: federated(build, rows, seed, 80), judge, seeds)
    report_tuned("pooled Adam", lambda seed, step: pooled(build, rows, seed, step), judge, seeds)
    report_tuned("local steps", lambda seed, step: averaged(build, rows, seed, step), judge, seeds)


def adult(arguments):
    """Test accuracy, the gap between the sexes' mean predictions on the training rows, MB."""
    bound = 0.05
    train, test = adult_frames(arguments.data)
    both = pd.concat([train, test])
    table = pd.get_dummies(both.drop(columns=["income", "fnlwgt"])).astype(float)
    features = torch.tensor(((table - table.mean()) / table.std()).to_numpy()).float()
    inputs, tests = features.split([len(train), len(test)])
    targets, answers = (torch.tensor((f.income == ">50K").to_numpy()) for f in (train, test))
    is_male = torch.tensor((train.sex == "Male").to_numpy()).float()
    contrast = is_male / is_male.mean() - (1 - is_male) / (1 - is_male.mean())
    owners = torch.bucketize(torch.tensor(train.years.to_numpy()), torch.tensor([9, 12]))
    columns = inputs, targets.float(), contrast
    rows = [TensorDataset(*(column[owners == site] for column in columns)) for site in range(3)]

    def build(part):
        net = perceptron(inputs.shape[1], 16, 1)
        price = nn.Parameter(torch.zeros(()))

        def loss(batch):
            logits = net(batch[0])[:, 0]
            gap = (batch[2] * logits.sigmoid()).mean()
            return binary_cross_entropy_with_logits(logits, batch[1]) + price * (gap - bound)

        game = {"players": {"net": net, "price": price}, "loss": loss, "dataset": part}
        return game | {"maximize": ["price"], "sets": {"price": {"box": [0, None]}}}

    def judge(players):
        net = players["net"].requires_grad_(False)
        accuracy = ((net(tests)[:, 0] > 0) == answers).float().mean()
        return float(accuracy), float((contrast * net(inputs)[:, 0].sigmoid()).mean())

    report("fedsp", lambda seed: federated(build, rows, seed), judge, arguments.seeds)
    report("pooled Adam", lambda seed: pooled(build, rows, seed, 1e-3), judge, arguments.seeds)


def one_round(arguments):
    """The time of a round at one site, over that of the same ten steps in plain PyTorch."""
    for width, rounds in ((64, 100), (1024, 40)):
        rows = TensorDataset(torch.rand(5000, 196))

        def build(part, width=width):
            return gan(perceptron(32, width, 196), perceptron(196, width, 1), 32, part)

        ratios = []
        for seed in range(arguments.seeds):
            site = PlainSite(build(rows), 1e-3)
            began = time.perf_counter()
            for _ in range(10 * rounds):
                site.step()
            middle = time.perf_counter()
            federated(build, [rows], seed, rounds)
            ratios.append((time.perf_counter() - middle) / (middle - began))
        print(f"width {width} | {statistics.median(ratios):.2f}", flush=True)


WORKS = {"clouds": clouds, "fashion": fashion_gan, "auc": auc, "adult": adult, "round": one_round}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=WORKS)
    parser.add_argument("--data", type=Path, help="the folder that holds adult/")
    parser.add_argument("--images", type=Path, default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--out", type=Path, help="a folder for the reports of `fashion`")
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    print(WORKS[given.work].__doc__)
    WORKS[given.work](given)
