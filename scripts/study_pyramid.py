"""What each part of the pyramid gives: the benchmark's random scenes, with one part at a time taken away.

Nothing is trained anew, so this shows what the shipped weights rely on.

python scripts/study_pyramid.py --scenes 24
"""

import argparse
from typing import Any

import torch
from torch import Tensor

from o3dsp_torch import Estimate, PyramidFilter
from o3dsp_torch.benchmarks.accuracy import Trial, random_trials, summary
from o3dsp_torch.filters.pyramid.proposals import Opinions
from o3dsp_torch.filters.pyramid.readout import choose
from o3dsp_torch.filters.pyramid.scorer import Scores

PARTS = ("whole", "memories", "messages", "propagation", "slopes", "second pass", "refiner", "smoother")


def chosen(scores: Scores) -> Estimate:
    """A scorer's own answer."""
    which, belief, nothing = choose(scores)
    tof, std = scores.tof.gather(1, which), scores.log_spread.gather(1, which).exp()
    return Estimate(tof, std, belief, belief / (belief + nothing))


class Without(PyramidFilter):
    def __init__(self, part: str, trial: Trial) -> None:
        super().__init__(trial.period, trial.pulse_std, 0 if part == "memories" else "auto")
        self.part = part
        for name, weight in self.readout.second.named_parameters():
            weight.mul_(part != "messages" or "speak" not in name)
        if part == "smoother":
            self.readout.smoother.register_forward_hook(lambda _, inputs, __: inputs[:2])
        if part in ("propagation", "slopes"):
            self.readout.register_forward_pre_hook(self._with_other_offers)

    def _with_other_offers(self, _: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        pyramid, sensor, stages, *others = inputs

        def gathered(first: Opinions, *rest: Any) -> Any:
            if self.part == "slopes":
                first.slope.zero_()  # in place, so that the evidence and the messages lose it too
            return stages.gathered(first._replace(belief=first.belief * (self.part == "slopes")), *rest)

        return pyramid, sensor, stages._replace(gathered=gathered), *others

    def _estimate(self, state: Any) -> Estimate:
        if self.part == "second pass":
            _, looks = self.look(state, self.sensor(state))
            level = looks.graph._replace(slope=0 * looks.graph.slope)
            fields: tuple[Tensor, ...] = chosen(self.readout.first(looks.glance, level))
        else:
            _, found, scores, _ = self.read(state, self.sensor(state))
            fields = chosen(scores) if self.part == "refiner" else found[:4]
        return Estimate(*(x[:, 0].view(state.unseen.shape) for x in fields))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=24)
    trials = (trial for _, trial in random_trials(0, parser.parse_args().scenes))
    scores = [[trial.score(trial.maps(Without(part, trial))) for part in PARTS] for trial in trials]
    whole, *others = (summary(list(column)) for column in zip(*scores, strict=True))
    print(f"whole: gross {whole['gross']:.2%}, fine {whole['fine']:.2f}")
    for part, figures in zip(PARTS[1:], others, strict=True):
        print(
            f"without its {part}:", *(f"{key} x{figures[key] / whole[key]:.2f}" for key in ("gross", "fine"))
        )


if __name__ == "__main__":
    main()
