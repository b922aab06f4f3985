"""`Scorer.forward`. It skips the candidates that are absent, which in a clear scene are most."""

import numpy as np
import torch
from torch import Tensor, nn

from ....kernels.pyramid import network as kernels
from ....kernels.pyramid.messages import Ring
from ....kernels.simd import LANES
from ...backends import needs_gradient
from ..evidence import Evidence
from ..scorer import NEVER, Graph, Scorer, Scores, scores_of
from .messages import Listen, rings_of
from .space import copied, memory_from, padded, reused, shared


def packed(layer: Tensor | nn.Module, multiple: int = LANES) -> np.ndarray:
    """A layer as the kernels read it. It is packed anew for each map, since weights can change unnoticed."""
    assert isinstance(layer, nn.Linear)
    weight, bias = layer.weight.numpy(force=True), layer.bias
    table = np.zeros((1 + weight.shape[1], padded(len(weight), multiple)), np.float32)
    table[1:, : len(weight)] = weight.T
    if bias is not None:
        table[0, : len(weight)] = bias.numpy(force=True)
    return table


def _inferred(scorer: Scorer, evidence: Evidence, items: np.ndarray, rings: list[Ring]) -> Scores:
    traits, rows, width = evidence.traits.flatten(0, 1), len(items), scorer.otherwise.in_features
    (pixels, count), hidden = evidence.place.shape, reused("hidden", padded(rows), width)
    speaks = [*(packed(exchange.speak) for exchange in scorer.exchanges), packed(scorer.ponder)]
    said = [reused(f"said {turn % 2}", len(hidden), speak.shape[1]) for turn, speak in enumerate(speaks)]

    layers = *(packed(x[k]) for x in (scorer.recall.read, scorer.enter) for k in (0, 2)), speaks[0]
    context = copied("context", evidence.context.flatten(0, 1))
    novelty = evidence.novelty.contiguous().numpy()
    facts = (memory_from(traits), context, novelty)
    sizes = (*traits.stride()[::2], scorer.recall.width, count)
    shared(kernels.enter, rows, 100, kernels.WORK, layers, facts, items, sizes, hidden, said[0])
    for turn, exchange in enumerate(scorer.exchanges):  # threads meet after each, since messages cross
        layers = packed(exchange.hear), packed(exchange.update), speaks[turn + 1]
        widths = width, (len(layers[0]) - 1 - width) // 8
        shared(
            kernels.exchange,
            rows,
            30,
            kernels.WORK,
            layers,
            rings[scorer.rings[turn]],
            widths,
            hidden,
            *said[turn : turn + 2],
        )

    results = np.full((pixels, count, 4), NEVER, np.float32), np.empty((pixels, 4), np.float32)
    layers = packed(scorer.verdict), packed(scorer.otherwise)
    shared(kernels.conclude, pixels, 10, kernels.WORK, layers, rings[0].first_row, said[-1], results)
    dense = np.zeros((pixels, count, width), np.float32)
    dense.reshape(-1, width)[items] = hidden[:rows]
    verdicts, otherwise = map(torch.from_numpy, results)
    return scores_of(verdicts, otherwise, torch.from_numpy(dense), evidence.place)


def _learning(scorer: Scorer, evidence: Evidence, item: Tensor, rings: list[Ring]) -> Scores:
    """The layers of a network that is learning run in torch."""
    traits, context = (x.flatten(0, 1).index_select(0, item) for x in (evidence.traits, evidence.context))
    novelty = evidence.novelty.index_select(0, item // evidence.place.shape[1])
    hidden = scorer.enter(torch.cat([scorer.recall(traits, novelty)[0], context], 1))
    for ring, exchange in zip(scorer.rings, scorer.exchanges, strict=True):
        hidden = exchange(
            hidden, hidden.new_ones(()), lambda x, said, k: Listen.apply(x, said, rings[k]), ring
        )
    inner = scorer.ponder(hidden).relu()

    def dense(rows: Tensor, absent: float) -> Tensor:
        every = rows.new_full((evidence.place.numel(), rows.shape[1]), absent)
        return every.index_copy_(0, item, rows).unflatten(0, evidence.place.shape)

    verdicts, otherwise = dense(scorer.verdict(inner), NEVER), scorer.otherwise(dense(inner, 0).amax(1))
    return scores_of(verdicts, otherwise, dense(hidden, 0), evidence.place)


def scored(scorer: Scorer, evidence: Evidence, graph: Graph) -> Scores:
    items, rings = rings_of(evidence, graph)
    if torch.is_grad_enabled() and needs_gradient(*scorer.parameters()):
        return _learning(scorer, evidence, torch.from_numpy(items), rings)
    return _inferred(scorer, evidence, items, rings)
