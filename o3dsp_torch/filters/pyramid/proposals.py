"""Propose and propagate: the few ranges that are worth a closer look in each pixel."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .neighbours import DISTANCES, Neighbours, geometric, mean_around, rises
from .pyramid import SCALES, Pyramid, grids, matched
from .state import Sensor

PROPOSED, PROPAGATED = 6, 4  # candidates in each pixel, in the first pass and in the second
FIRST_PRIORS, SECOND_PRIORS = 1, 7  # the numbers that come with each
SAY = (100.0, 0.7)  # of the finest scale in the vote, and of each further one over the last
NEARER = 2e-6  # a cell's votes over the next one's. It settles ties by more than rounding could
LEAST_VOTES = 1e-4  # of a peak that is worth a look
FOOT = 0.02  # a shoulder with under this share of the votes of the peak beside it is only its foot
CREDIBLE = 0.6  # the votes that a rival needs in a pixel that is sure
TRUST = 0.45  # in each further ring of neighbours, over the last
GUESS = 3.5  # the votes for the commonest range, in a pixel that is lost
STEEPEST = 15.0  # pulse widths a pixel. A larger step is an edge, and no plane
OWN_SAY = 8.0  # the votes of a pixel's own sure candidate, where a sure neighbour has 1
OWN_PULL = 40.0  # the same for its pull on the mean of the offers
REACH = 3.0  # pulse widths within which an offer pulls


class Candidates(NamedTuple):
    place: Tensor  # (P, K)
    absent: Tensor  # (P, K): a pixel may have fewer than K, and those come first
    prior: Tensor  # (P, K, priors): their votes; after the first pass also its beliefs and the consensus


class Opinions(NamedTuple):
    """What the first pass found."""

    tof: Tensor  # (P, K)
    beliefs: Tensor  # (P, K, 2): the chances that each is the strongest surface, and any surface
    winner: Tensor  # (P,), as are the next two
    belief: Tensor  # in it
    common: Tensor  # the commonest winner far around
    wide: Tensor  # (P, 2): more offers, and the next is their votes
    wide_votes: Tensor
    slope: Tensor  # (P, 2)


class Gathered(NamedTuple):
    place: Tensor  # (P, K), as are the next two
    votes: Tensor
    cell: Tensor
    beliefs: Tensor  # (P, K, 2): the first pass's, near each place


def _highest(votes: Tensor, reach: int) -> Tensor:
    return functional.max_pool1d(votes.unsqueeze(1), 2 * reach + 1, 1, reach).squeeze(1)


def peaks(votes: Tensor, rows: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """The heights and cells of the highest local maxima of `votes`, or of each pixel's `rows` of them.

    In the latter, shoulders count too: pooling smears a slope into a ridge, as a long memory does an
    approach, and the truth may lie anywhere on it.
    """
    cells = votes.shape[1]
    if rows is not None:
        votes = votes.index_select(0, rows.flatten()).view(-1, SCALES, cells)
        votes = (geometric(*SAY, SCALES, votes).unsqueeze(1) * votes).sum(1)
    votes = votes * geometric(1, 1 - NEARER, cells, votes)
    votes = functional.pad(votes, (0, count)) if cells < count else votes
    if rows is not None:
        tops = _highest(votes * (votes == _highest(votes, 2)), 2)
        votes = votes * (votes >= tops.lerp(_highest(tops, 2), FOOT))
    height, cell = (votes * (votes == _highest(votes, 1 if rows is None else 2))).topk(count)
    return height, cell.clamp(max=cells - 1) if cells < count else cell


def proposed(pyramid: Pyramid, sensor: Sensor, peaks: Callable[..., tuple[Tensor, Tensor]]) -> Candidates:
    """The peaks of the experts' votes. What a coarse scale finds can also come from a neighbour."""
    height, cell = peaks(pyramid.votes, pyramid.rows, PROPOSED)
    return Candidates((cell * sensor.cell).to(height), height <= LEAST_VOTES, height.unsqueeze(2))


def _offers(first: Opinions, around: Neighbours) -> tuple[list[Tensor], list[Tensor]]:
    """The neighbours' winners along the slope, and where planes through two of them meet this pixel.

    Their weights come second.
    """
    theirs, fading = around.rings(first.winner), geometric(1, TRUST, len(DISTANCES), first.winner)
    trust = around.rings(first.belief).masked_fill(around.outside, 0) * fading.view(-1, 1, 1)
    near, one, other = theirs[0], theirs[0, :, ::2], theirs[0, :, 1::2]
    step = torch.cat([near - theirs[1], (other - one) / 2], 1)
    planes = torch.cat([near, one], 1) + step * (step.abs() <= STEEPEST)
    both = trust[0] * trust[1], trust[0, :, ::2] * trust[0, :, 1::2]
    return [*(theirs - rises(first.slope)), planes], [*trust, *both]


def tally(
    region: Tensor, regions: int, tof: Tensor, belief: Tensor, height: Tensor, sensor: Sensor
) -> Tensor:
    """For each region, its sure winners in each cell, and then the sum of their peaks' heights over 3x3."""
    sure, cells = (PROPOSED * belief) ** 3, sensor.cells  # 1 where the first pass could only guess
    start = region * (cells + 1)
    index = torch.cat([start + (tof / sensor.cell).clamp(0, cells - 1).long(), start + cells])
    return tof.new_zeros(regions * (cells + 1)).scatter_add_(0, index, torch.cat([sure, sure * height]))


def _consensus(tof: Tensor, belief: Tensor, pyramid: Pyramid, sensor: Sensor) -> Tensor:
    """(regions, cells, 4): what the sure winners over some 36x36 pixels say of each cell.

    That is how many lie there, near it and anywhere, and how high their peaks are. The last tells a sky
    from a scene that is too faint to see.
    """
    cells, asked = sensor.cells, pyramid.around.asked
    belief = belief if asked is None else belief * asked
    counts = tally(pyramid.region, len(pyramid.floors), tof, belief, pyramid.best[:, 1].amax(1), sensor)
    counts = counts if pyramid.settled is None else counts + pyramid.settled
    counts = mean_around(counts.view(*grids(pyramid.shape)[-1], -1), 9)
    counts, height = counts.reshape(-1, 1, cells + 1).split([cells, 1], 2)
    there, anywhere = functional.avg_pool1d(counts, 4, 1, 2)[..., :-1], counts.sum(2, keepdim=True)
    near = functional.max_pool1d(there, 33, 1, 16)
    return torch.stack(torch.broadcast_tensors(there, near, anywhere, height), 3).squeeze(1)


def gathered(first: Opinions, around: Neighbours, sensor: Sensor) -> Gathered:
    """The ranges on which most offers agree: a pixel's own candidates, its neighbours' and the commonest."""
    theirs, trust = _offers(first, around)
    offers = torch.cat([first.tof, *theirs, first.common.unsqueeze(1), first.wide], 1)
    offers = offers.clamp(0.0, sensor.period)
    own = first.beliefs.mean(2)
    trust += [GUESS * (1 - first.belief.unsqueeze(1)), first.wide_votes]

    with torch.no_grad():
        weights, cell = torch.cat([OWN_SAY * own.sqrt(), *trust], 1), (offers / sensor.cell).round().long()
        votes = matched(weights.new_zeros(len(own), sensor.cells).scatter_add_(1, cell, weights).unsqueeze(2))
        height, cell = peaks(votes.squeeze(2), None, PROPAGATED)
        centre = (cell * sensor.cell).to(height)

    # A pixel that is sure of its own range keeps it, whatever the slope around.
    pull = torch.cat([own + OWN_PULL * own**2, *trust], 1)
    gaps = offers.unsqueeze(1) - centre.unsqueeze(2)
    near = (REACH**2 - gaps**2).relu()
    pulls = near * pull.unsqueeze(1)
    place = centre + (pulls * gaps).sum(2) / (pulls.sum(2) + 1e-6)
    return Gathered(place, height, cell, near[..., : own.shape[1]] @ first.beliefs)


def propagated(
    tof: Tensor,
    beliefs: Tensor,
    slope: Tensor,
    wide: tuple[Tensor, Tensor],
    pyramid: Pyramid,
    sensor: Sensor,
    gathered: Callable[[Opinions, Neighbours, Sensor], Gathered],
) -> Candidates:
    """As in PatchMatch: a pixel's own best candidates, and what its neighbours' winners suggest.

    A pixel that is lost is also offered the commonest range far around, as a sane guess.
    """
    (belief, best), around = beliefs[..., 0].max(1), pyramid.around
    winner = tof.gather(1, best.unsqueeze(1)).squeeze(1)
    consensus = _consensus(winner.detach(), belief.detach(), pyramid, sensor)
    common = consensus[..., 0].argmax(1).index_select(0, pyramid.region).to(tof) * sensor.cell
    place, votes, cell, told = gathered(
        Opinions(tof, beliefs, winner, belief, common, *wide, slope), around, sensor
    )
    index = pyramid.region.unsqueeze(1) * sensor.cells + cell
    support = consensus.flatten(0, 1).index_select(0, index.flatten()).view(*cell.shape, 4)
    absent = votes <= CREDIBLE * belief.unsqueeze(1) ** 3
    return Candidates(place, absent, torch.cat([votes.unsqueeze(2), told, support], 2))
