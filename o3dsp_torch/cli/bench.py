"""o3dsp bench: speed and accuracy beside the rivals."""

import itertools
import platform
from pathlib import Path
from typing import Any

import torch

from ..benchmarks import accuracy, speed
from ..terminal import progress, say
from .config import flattened
from .parts.folder import Results, out_path, write_json
from .parts.models import available_device
from .schema import Bench

_CPU_ONLY = ("scaling", "variants", "export", "accuracy")


def _accuracy(config: Bench, stage: Path) -> dict[str, Any]:
    count, scores, shown = config.scenes, {}, {}
    trials = itertools.chain(
        accuracy.named_trials(config.seed) if config.named_scenes else (),
        accuracy.outdoor_trials(config.seed) if config.named_scenes else (),
        accuracy.random_trials(config.seed, count),
    )
    total = count + 6 * bool(config.named_scenes)
    for name, trial in progress(trials, "Accuracy", shown=config.progress, total=total, unit=" scenes"):
        results = accuracy.contest(trial)
        scores[name] = {method: trial.score(maps) for method, maps in results.items()}
        if name in ("daylight", "fog", "random 0"):
            shown[name] = trial, results
    accuracy.comparison(shown).savefig(stage / "comparison.png", dpi=90)

    random = [scores.pop(name) for name in list(scores) if name.startswith("random")]
    table = scores | {
        f"{count} random scenes": {
            method: accuracy.summary([one[method] for one in random]) for method in random[0]
        }
    }
    print("  Gross errors, fine error in pulse widths, coverage of 95% intervals")
    for scene, methods in table.items():
        print(f"  {scene}")
        for method, score in methods.items():
            print(f"    {method:22} {score['gross']:7.2%} {score['fine']:6.2f} {score['coverage']:7.1%}")
    wins = sum(one["pyramid"]["gross"] <= one["histogram_tuned"]["gross"] for one in random)
    print(f"  In {wins} of the {count} random scenes, the pyramid errs no more than the tuned histogram")
    return {"table": table, "pyramid_wins": wins, "random_scenes": random}


def main(config: Bench) -> None:
    parts = [config.parts] if isinstance(config.parts, str) else list(config.parts)
    device = available_device(config.device)
    if device.type != "cpu" and (skipped := [part for part in parts if part in _CPU_ONLY]):
        print(f"Left out, since they are about the CPU's kernels: {', '.join(skipped)}")
        parts = [part for part in parts if part not in skipped]
    rounds, side, threads = config.rounds, config.side, torch.get_num_threads()
    races = {
        "speed": lambda: {
            f"{n}x{n}": speed.against_eager(n, rounds, config.compile and n == side, device)
            for n in (side, 32)
        },
        "scaling": lambda: speed.scaling([side, 5 * side, 10 * side], round(2.56 * side), rounds),
        "variants": lambda: speed.variants(side, rounds),
        "cost": lambda: speed.costs(side, rounds, device),
        "additions": lambda: speed.additions(rounds, device),
        "network": lambda: speed.in_a_network(min(side, 64), rounds, device),
        "export": lambda: speed.exported(rounds),
        "launches": lambda: speed.launches(config.compile, device),
    }
    results: dict[str, Any] = {
        "machine": {
            "platform": platform.machine(),
            "device": torch.cuda.get_device_name(device) if device.type == "cuda" else str(device),
            "python": platform.python_version(),
            "torch": str(torch.__version__),
        }
    }
    with Results(config, "bench", ("bench.json", "comparison.png")).staged() as stage, torch.no_grad():
        for part in parts:
            print(f"\n{part.capitalize()}", flush=True)
            torch.set_num_threads(threads if part == "accuracy" else 1)
            results[part] = _accuracy(config, stage) if part == "accuracy" else races[part]()
            if part != "accuracy":
                print(
                    *(f"  {key:46} {value:9.2f}" for key, value in flattened(results[part]).items()),
                    sep="\n",
                    flush=True,
                )
        torch.set_num_threads(threads)
        write_json(stage / "bench.json", results)
    say("", f"Results are in {out_path(config)}")
