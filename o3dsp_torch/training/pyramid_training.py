"""Trains the pyramid's networks on lessons, and validates its maps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..data.examples import Example
from ..data.labels import Labels
from ..data.lessons import Lesson, Scenes
from ..data.modules import Batch
from ..filters.base import Estimate, has_photon
from ..filters.pyramid import maps
from ..filters.pyramid.evidence import Evidence
from ..filters.pyramid.layer import PyramidFilter
from ..filters.pyramid.paths import stages_for
from ..filters.pyramid.readout import choose
from ..filters.pyramid.scorer import Graph, Scorer, Scores
from . import pyramid_losses as losses
from .module import FilterModule
from .pyramid_metrics import SAFETY, MapQuality, is_worse

# Weights in the loss.
_FIRST_PASS, _PRESENCE, _FREE, _SHIFT, _RANGE, _VELOCITY = 0.6, 0.3, 0.15, 0.05, 0.1, 0.06
_RETREAT = 0.25  # of the way from the first weights to the trained ones, for each try
_CLIP = 1.5  # the largest gradient of a pack of lessons, over the usual one

Terms = dict[str, Tensor]


def _scorer_terms(scores: Scores, evidence: Evidence, labels: Labels, scenes: Scenes) -> Terms:
    terms = {
        "choice": losses.choice_loss(scores, evidence, labels, scenes),
        "presence": losses.presence_loss(scores, evidence, labels, scenes),
        "free": losses.free_space_loss(scores, labels, scenes),
        "shift": losses.shift_loss(scores, evidence, labels, scenes),
        "never_proposed": losses.never_proposed(scores, evidence, labels, scenes),
    }
    # Halving the errors of a clear scene counts nearly as much as halving those of a hopeless one. How clear
    # it is must not depend on the truth, or the beliefs would lean towards what is easy to get right.
    with torch.no_grad():
        choice = choose(scores)
        doubt = 1 - torch.maximum(choice.belief, choice.nothing)[:, 0]
        weight = 0.5 / (2 * scenes.total(doubt) / scenes.total(torch.ones_like(doubt)) + 0.06) ** 0.75
    beliefs = terms["choice"] + _PRESENCE * terms["presence"] + _FREE * terms["free"]
    return terms | {"loss": weight * beliefs + _SHIFT * terms["shift"]}


def _averaged(terms: list[Terms]) -> Terms:
    return {name: torch.cat([each[name].detach() for each in terms]).mean() for name in terms[0]}


def _evened(losses: list[Tensor], weights: Sequence[Tensor], usual: Tensor) -> Tensor:
    """Has the mean of all `losses` as its value, and the mean of their gradients, each pack's clipped.

    A scene that is wrong as a whole has a gradient many times the `usual` one, which would drown the batch.
    That norm starts at 0, and follows the recent steps.
    """
    each = [torch.autograd.grad(loss.sum(), weights, materialize_grads=True) for loss in losses]
    gradients = torch.stack([nn.utils.parameters_to_vector([x.contiguous() for x in one]) for one in each])
    gradients = gradients.nan_to_num(0, 0, 0)  # one degenerate lesson must not end a long run
    norms, every = gradients.norm(dim=1), torch.cat(losses)
    usual.copy_(torch.where(usual > 0, usual, norms.quantile(0.5)))
    kept = (_CLIP * usual / (norms + 1e-12)).clamp(max=1)
    usual.lerp_((kept * norms).mean(), 0.1)
    stand_in = kept @ gradients @ nn.utils.parameters_to_vector(weights) / len(every)
    return every.mean().detach() + (stand_in - stand_in.detach())


class PyramidModule(FilterModule):
    """For a `LessonData`, whose `sources` name their figures. The keywords are those of `FilterModule`."""

    layer: PyramidFilter
    usual_norms: Tensor  # of the gradients of the two passes

    def __init__(self, layer: PyramidFilter, sources: Sequence[str] = ("",), **keywords: Any) -> None:
        layer.readout.requires_grad_()
        super().__init__(layer, **keywords)
        self._quality = {source: MapQuality() for source in sources}
        self.quality = nn.ModuleList(self._quality.values())  # so that they follow the device
        self.register_buffer("usual_norms", torch.zeros(2))
        self._start, self._kept = {name: x.clone() for name, x in layer.state_dict().items()}, 1.0

    def _scored(self, scorer: Scorer, evidence: Evidence, graph: Graph) -> Scores:
        stages = stages_for(self.layer.readout, self.layer.backend, evidence.place)
        return stages.scored(scorer, evidence, graph)

    def _first_loss(self, lesson: Lesson) -> Terms:
        evidence = lesson.evidence()
        scores = self._scored(self.layer.readout.first, evidence, lesson.graph())
        return _scorer_terms(scores, evidence, lesson.labels(), lesson.scenes())

    def _second_loss(self, lesson: Lesson) -> Terms:
        readout, evidence, labels = self.layer.readout, lesson.evidence(), lesson.labels()
        graph, scenes, pixels = lesson.graph(), lesson.scenes(), len(labels.tof)
        scores = self._scored(readout.second, evidence, graph)
        terms, choice = _scorer_terms(scores, evidence, labels, scenes), choose(scores)
        item, truth = losses.worth_refining(scores, evidence, labels, choice.which)
        found = readout.refiner(evidence, scores, lesson.measures(), lesson.fields["age"], item)
        tof, std, hidden = (x[:pixels] for x in (found.tof, found.std, found.hidden))
        tof, std = readout.smoother(tof, std, choice.belief.detach()[:, 0], hidden, graph)
        pixel, known = item // scores.tof.shape[1], ~labels.tof.isnan()
        terms["range"] = losses.range_loss(tof, std, truth[:pixels], known, scenes)
        terms["velocity"] = losses.velocity_loss(found, truth[:pixels], labels, scenes)
        of_items = scenes._replace(number=scenes.number[pixel])
        ranges = terms["range"] + 0.3 * losses.range_loss(found.tof, found.std, truth, known[pixel], of_items)
        others = truth.index_fill(0, torch.arange(pixels, device=truth.device), torch.nan)
        speed = labels.velocity.masked_fill(truth[:pixels] != labels.tof, torch.nan)
        moving = found.velocity[:pixels], found.velocity_std[:pixels]
        terms["overconfidence"] = (
            losses.overconfidence_loss(tof, std, truth[:pixels], known, scenes)
            + 0.5 * losses.overconfidence_loss(found.tof, found.std, others, known[pixel], of_items)
            + 0.3 * losses.overconfidence_loss(*moving, speed, known, scenes)
        )
        refined = _RANGE * ranges + _VELOCITY * terms["velocity"] + self.calibration * terms["overconfidence"]
        return terms | {"loss": terms["loss"] + refined}

    def training_step(self, batch: Batch, _: int) -> Tensor:
        # Ranges are thousands of pulse widths, and half precision would round them to whole ones.
        with torch.autocast(self.device.type, enabled=False):
            firsts = [self._first_loss(lesson) for lesson in batch["first"]]
            seconds, readout = [self._second_loss(lesson) for lesson in batch["second"]], self.layer.readout
            later = [
                x for part in (readout.second, readout.refiner, readout.smoother) for x in part.parameters()
            ]
            early = list(readout.first.parameters())
            loss = _FIRST_PASS * _evened([x.pop("loss") for x in firsts], early, self.usual_norms[0])
            loss = loss + _evened([x.pop("loss") for x in seconds], later, self.usual_norms[1])
        first, logged = _averaged(firsts), _averaged(seconds)
        logged |= {f"first_{name}": first[name] for name in ("choice", "never_proposed")}
        logged = {f"train/{name}": x for name, x in logged.items()}
        self.log_dict(logged, batch_size=1, on_step=False, on_epoch=True, sync_dist=True)
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Batch, _: int) -> dict[str, Any]:
        example: Example = batch["example"]
        with torch.autocast(self.device.type, enabled=False):
            pyramid, found = self.layer.read(example.state, example.sensor)[:2]
            for times in () if example.withheld is None else example.withheld:
                seen = has_photon(times, example.sensor.period)
                delayed = (times.nan_to_num().view(pyramid.shape) - example.sensor.delay).flatten()
                self.surprise.update(maps.density(delayed, pyramid, found, example.sensor).log() * seen, seen)
        self._quality[batch["source"]].update(found, example.labels)
        unit, period = self.layer.time_unit, self.layer.period / example.sensor.period
        fields = (found.tof * period, found.std * unit, found.share, found.presence)
        truth = example.labels.tof.view(pyramid.shape) * period
        return {"estimate": Estimate(*(x[:, 0].view(pyramid.shape) for x in fields)), "tof": truth}

    def _log_figures(self, prefix: str) -> None:
        figures: Terms = {}
        for source, quality in self._quality.items():
            figures |= {source + name: x for name, x in quality.compute().items()}
            quality.reset()
        if len(self._quality) > 1 and not (nll := self.surprise.compute()).isnan():
            figures["nll"] = nll.float()
        self.surprise.reset()
        self.log_dict({f"{prefix}/{name}": x for name, x in figures.items()}, sync_dist=True)

    def regressions(self, before: dict[str, float], after: dict[str, float]) -> list[str]:
        worse = (
            name
            for name in after
            if is_worse(name.removeprefix("val/").removeprefix("fixed_"), before[name], after[name])
        )
        return [f"{name} got worse, from {before[name]:.3g} to {after[name]:.3g}" for name in worse]

    def retreat(self, before: dict[str, float], after: dict[str, float]) -> str | None:
        """Only in adapting to a sensor, which is judged on simulated scenes too."""
        unsafe = [
            line for line in self.regressions(before, after) if line.split()[0].endswith((*SAFETY, "/gross"))
        ]
        now = self.layer.state_dict()
        if not unsafe or not self._kept or len(self._quality) == 1:
            return None
        if any(x.shape != self._start[name].shape for name, x in now.items()):  # an earlier release began it
            return None
        share, self._kept = 1 - _RETREAT / self._kept, self._kept - _RETREAT
        self.layer.load_state_dict({name: self._start[name].to(x).lerp(x, share) for name, x in now.items()})
        return f"{unsafe[0]}, so the weights keep only {self._kept:.0%} of their change"
