"""Pretrained language models: LoRA beside pooled AdamW, and all of distilgpt2's weights.

FOLDER is NLTK's `corpora`. The texts are film reviews (Pang and Lee), products' pros and cons
(Ganapathibhotla and Liu), and sentences of product reviews (Hu and Liu; Ding, Liu and Yu).
"""

import argparse
import copy
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DataCollatorWithPadding

import fedsp
from benchmarks.measure import FEDSP, measure, print_table
from fedsp.pytorch import Learner, load

sys.path.append(str(Path(__file__).parents[1] / "examples"))

ROWS, VALIDATION, TEST_ROWS, MOST_TOKENS = 100, 0.2, 200, 16  # short texts spare the CPU
RATES = 1e-4, 3e-4, 1e-3, 3e-3
EPOCHS, PATIENCE = 40, 5
GPT = "distilbert/distilgpt2"


class Rows(NamedTuple):
    train: list[Any]
    validation: list[Any]
    test: list[Any]


def sources(folder: Path) -> list[list[tuple[str, int]]]:
    def lines(pattern: str) -> list[str]:
        paths = sorted(folder.glob(pattern))
        return [line for path in paths for line in path.read_text(errors="replace").splitlines()]

    def labelled(*patterns: str) -> list[tuple[str, int]]:
        texts = [(line, label) for label, name in enumerate(patterns) for line in lines(name)]
        return [(re.sub("</?(Pros|Cons)>", "", text).strip(), label) for text, label in texts]

    reviews = []
    for line in lines("product_reviews_[12]/*.txt"):
        opinions, _, text = line.partition("##")
        if len(signs := set(re.findall(r"\[([+-])\d", opinions))) == 1 and text.strip():
            reviews.append((text.strip(), int(signs == {"+"})))
    films = labelled("sentence_polarity/*.neg", "sentence_polarity/*.pos")
    return [films, labelled("pros_cons/*Cons.txt", "pros_cons/*Pros.txt"), reviews]


def drawn(texts: list[tuple[str, int]], tokenizer: Any, seed: int) -> Rows:
    rows, distinct = [], list(dict(texts).items())
    for k in np.random.default_rng(seed).permutation(len(distinct)):
        if len((row := tokenizer(distinct[k][0]))["input_ids"]) <= MOST_TOKENS:
            rows.append({**row, "labels": distinct[k][1]})
        if len(rows) == ROWS + TEST_ROWS:
            break
    kept = round(VALIDATION * ROWS)
    return Rows(rows[kept:ROWS], rows[:kept], rows[ROWS:])


@torch.no_grad()
def loss_on(model: Any, rows: list[Any], collate: Any) -> float:
    return model.eval()(**collate(rows)).loss.item()


def adamw(model: Any, rows: Rows, collate: Any, rate: float) -> Any:
    """Batches of 32, and the epoch that does best on the validation rows."""
    trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
    optimiser = torch.optim.AdamW(trainable.values(), rate)
    best = float("inf"), 0, {}
    for epoch in range(EPOCHS):
        for batch in torch.randperm(len(rows.train)).split(32):
            optimiser.zero_grad()
            model.train()(**collate([rows.train[k] for k in batch])).loss.backward()
            optimiser.step()
        if (loss := loss_on(model, rows.validation, collate)) < best[0]:
            best = loss, epoch, copy.deepcopy(trainable)
        if epoch - best[1] >= PATIENCE:
            break
    model.load_state_dict(best[2], strict=False)
    return model


def lora(options: argparse.Namespace) -> None:
    """The rivals' rates are chosen on the test rows: one for the pool, and one for each site."""
    import lora as example

    tokenizer, texts = AutoTokenizer.from_pretrained(example.NAME), sources(options.folder)
    collate, found = DataCollatorWithPadding(tokenizer), dict[str, list[list[float]]]()

    def note(name: str, models: list[Any], sites: list[Rows]) -> None:
        losses = [loss_on(m, site.test, collate) for m, site in zip(models, sites, strict=True)]
        found.setdefault(name, []).append(losses)
        print(name, np.round(losses, 3), file=sys.stderr, flush=True)

    def network(seed: int) -> Any:
        torch.manual_seed(seed)
        return example.network()

    for seed in range(options.seeds):
        sites, model = [drawn(each, tokenizer, seed) for each in texts], network(seed)
        learners = [
            Learner(model, s.train, collate=collate, validation=s.validation) for s in sites
        ]
        job = {
            "problem": "network",
            "sites": 3,
            "seed": seed,
            "stop": {"patience": options.patience},
        }
        result = fedsp.run(job, oracle=learners)
        print(result.message, file=sys.stderr)
        note("fedsp", [load(model, result)] * 3, sites)
        pooled = Rows(*([row for site in sites for row in site[k]] for k in range(3)))
        for rate in RATES:
            note(f"pooled at {rate:g}", [adamw(network(seed), pooled, collate, rate)] * 3, sites)
            alone = [adamw(network(seed), site, collate, rate) for site in sites]
            note(f"alone at {rate:g}", alone, sites)
    rows = []
    for name, losses in found.items():
        means = np.mean(losses, axis=1)
        spread = f"{means.mean():.3f} ({means.min():.3f}–{means.max():.3f})"
        rows.append([name, spread, *(f"{loss:.3f}" for loss in np.mean(losses, axis=0))])
    print_table(["Test loss", "All, and its range", "Films", "Pros and cons", "Products"], rows)


def gpt_site(data: str) -> Learner:
    """For --oracle, with FOLDER/0 or FOLDER/1 as the site's --data."""
    tokenizer = AutoTokenizer.from_pretrained(GPT)
    texts = sources(Path(data).parent)[int(Path(data).name)][:200]
    tokens = tokenizer(" ".join(text for text, _ in texts[:80]))["input_ids"][: 16 * 32]
    rows = [{"input_ids": row, "labels": row} for row in torch.tensor(tokens).reshape(-1, 32)]
    return Learner(AutoModelForCausalLM.from_pretrained(GPT).train(), rows[:12], test=rows[12:])


def gpt(options: argparse.Namespace) -> None:
    def command(out: Path) -> list[object]:
        job = "problem: network\nsites: 2\nserver_is_site: false\nmethod: {batch: 4}\n"
        (out / "job.yaml").write_text(job + "stop: {max_rounds: 3}\n")
        sites = "--oracle", f"{__file__}:gpt_site", "--data", *(options.folder / k for k in "01")
        return [*FEDSP, "run", out / "job.yaml", *sites, "--out", out]

    model_mib = AutoModelForCausalLM.from_pretrained(GPT).num_parameters() * 4 / 2**20
    figures = measure(command)
    peaks = figures.server_mib, figures.client_mib
    cells = [f"{mib:,.0f} MiB, or {mib / model_mib:.1f} copies" for mib in peaks]
    print_table(["Rounds", "The server's peak", "A site's"], [[figures.rounds, *cells]])


def main() -> None:
    parts = {part.__name__: part for part in (lora, gpt)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--patience", type=int, help="for fedsp, which otherwise takes 300 rounds")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
