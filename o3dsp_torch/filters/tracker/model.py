"""The tracker's update as equations for one pixel and one candidate. Times are in pulse widths."""

from typing import Any, NamedTuple

from .background import WINDOW, WINDOW_AREA, ramp
from .elementwise import (
    Value,
    clip,
    constant,
    inverse,
    log2,
    maximum,
    minimum,
    mul_add,
    power_of_half,
    sqrt,
    where,
)
from .state import VACANT, Candidate, Pixel

LN2 = 0.6931471805599453
# What the window does to a Gaussian pulse, from its moments.
CAPTURE = 1 - 2 / WINDOW**2 + 3 / WINDOW**4  # the hit that a return gives, on average
SLOPE = 1 - 4 * (1 / WINDOW**2 - 3 / WINDOW**4) / CAPTURE  # its pull, per hit and unit of error
SCATTER = (1 - 12 / WINDOW**2 + 90 / WINDOW**4 - 420 / WINDOW**6 + 945 / WINDOW**8) / CAPTURE  # per hit

# Tests of significance. A false alarm only costs memory.
GONE = 10.0  # nats: a surface has left
DARK = 14.0  # nats: a pixel has gone dark
CHANGED = 14.0  # squared standard deviations: a surface has arrived, or has jumped

# Where float32 sums would stop growing, and how long a pixel remembers its light.
_MOST_HITS, _MOST_TRIALS, _LIGHT_PHOTONS = 2.0**18, 2.0**22, 512.0
SAME_SURFACE = 2.0  # candidates this close are one surface
OWN_PRIOR = 2.0  # hits that it takes to move a pixel's own window from the centre
_KIN_REACH = 25.0  # how far off a known surface a photon may be its kin
KINDRED = 2  # how many of the best candidates count as known
AUTO = -1.0  # as a motion
MEMORY_PIXELS = 2.0  # any other fixes the memory at the time that the scene takes to move this far


class Tuning(NamedTuple):
    """The update's memories and weights, chosen on random episodes. The read-out is trained to them."""

    latest_returns: float = 0.17  # how many returns each memory lasts for
    recent_returns: float = 2.0
    support_returns: float = 2.2
    least_returns: float = 1.5  # and for how many the support does, however fast the scene moves
    least_share: float = 0.002  # of photons that count as returns where no surface is known
    side_weight: float = 2.3  # of a neighbour's vote
    corner_weight: float = 1.4
    boost: float = 0.18  # each return adds this to the weight of a pixel's own vote, which starts at 1
    chance_margin: float = 0.25  # by which a young candidate's votes must beat chance;
    patience: float = 8.0  # it halves once chance has given the pixel this many hits
    hearsay: float = 0.2  # the discount on a neighbour's support
    kin_support: float = 4.0  # that a newborn gets for lying a little off a known surface
    even_support: float = 30.0  # at which a candidate is as likely right as not
    relief: float = 0.3  # the share of `overdue` that a hit takes back, if the neighbours see the surface too
    support_inertia: float = 0.3  # the centre's resistance to a vote's pull
    own_inertia: float = 4.5
    carry: float = 0.7  # how far a restless pixel's hits move along with the centre
    steering: float = 2.0  # share of a move that becomes velocity, per unit of forgetting
    alertness: float = 1.2  # how fast a trend raises the unrest,
    calming: float = 0.3  # and how fast it falls without one


class Setting(NamedTuple):
    period: float
    motion: float  # pixels a frame, or AUTO
    pulses: float  # in a frame; 0 for so many that there is no range walk


class Tally(NamedTuple):
    """What the photons of one round, or of one histogram, say of a candidate."""

    shift: Value  # from the centre to the window in which the pixel's own were counted
    hits: Value
    latest_hits: Value
    pull: Value  # the sum of the hits' distances from that window's middle
    before: Value
    after: Value
    votes: Value  # the neighbours' hits at the centre, weighted
    their_pull: Value


class Round(NamedTuple):
    """What all candidates of a pixel share in a round. Rates of forgetting are per round."""

    frames: Value
    photons: Value
    due: Value  # photons that the pixel's past would have it get
    voters: Value  # the neighbours' photons, weighted
    tempo: Value  # returns that the pixels around get, in effect
    forgetting: Value
    restless: Value  # 0 while the memory grows, 1 once motion limits it
    dark: Value  # 1 where the pixel has fallen silent
    even: Value  # the hit that a photon of an even background gives
    novelty: Value  # the prior odds of a surface that no neighbour knows of


class Offer(NamedTuple):
    centre: Value
    velocity: Value
    support: Value


def fade(rate: Value) -> Value:
    """Close to exp(-rate), and exactly 1 at 0."""
    return inverse(mul_add(rate, 0.5, 1.0) * rate + 1.0)


def closeness(gap: Value) -> Value:
    """The hit that a photon gives a window `gap` away."""
    room = maximum(mul_add(gap * gap, -1 / WINDOW**2, 1.0), 0.0)
    return room * room


def own_shift(slot: Candidate) -> Value:
    return slot.offset / (slot.hits + OWN_PRIOR)


def returns(slot: Candidate, chance: Value) -> Value:
    return maximum(slot.hits - chance * slot.trials, 0.0)


def sure_returns(slot: Candidate, chance: Value) -> Value:
    """Those left after a generous allowance for chance, and for the photon that made the candidate."""
    expected = chance * slot.trials
    return maximum(mul_add(sqrt(expected + 1e-6), -1.5, slot.hits - expected) - 0.8, 0.0)


def is_credible(slot: Candidate, chance: Value) -> Value:
    """Whether a photon in its window is more likely a return than not."""
    return sure_returns(slot, chance) > chance * slot.trials + 0.3


def photon_rate(pixel: Pixel) -> Value:
    return pixel.photons / (pixel.exposure + 1e-6)


def pace(leader: Candidate, chance: Value, rate: Value) -> Value:
    """Returns a frame, each counted by how well it can be told from background."""
    sure = sure_returns(leader, chance)
    share = sure * sure / ((sure + 1.0) * (leader.trials + 1.0))
    return rate * share * share / (share + chance)


def median_of_four(a: Value, b: Value, c: Value, d: Value) -> Value:
    return 0.5 * (maximum(minimum(a, b), minimum(c, d)) + minimum(maximum(a, b), maximum(c, d)))


def trust(ambient: Value, usual: Value) -> Value:
    """The weight of a pixel's votes: less where it has far more background than is `usual` around."""
    return minimum((2.0 * usual + 1e-3) / (ambient + 1e-3), 1.0)


def memory_frames(leader: Candidate, pixel: Pixel, frames: Value) -> Value:
    return (leader.trials + 1.0) * (pixel.exposure + frames) / (pixel.photons + 1.0)


def restlessness(pixel: Pixel, memory: Value, setting: Setting) -> Value:
    if setting.motion == AUTO:
        return minimum(pixel.unrest * memory, 1.0)
    return minimum(memory * (setting.motion / MEMORY_PIXELS), 1.0)


def begin(
    pixel: Pixel,
    leader: Candidate,
    frames: Value,
    photons: Value,
    due: Value,
    voters: Value,
    usual_pace: Value,
    setting: Setting,
    tuning: Any,
) -> Round:
    restless = restlessness(pixel, memory_frames(leader, pixel, frames), setting)
    if setting.motion == AUTO:
        forgetting = pixel.unrest * restless
    else:
        forgetting = constant(restless, setting.motion / MEMORY_PIXELS)
    tempo = mul_add(due, tuning.least_share, usual_pace * frames)
    dark = where(photons > 0.0, 0.0 * due, ramp(pixel.silence + due, DARK, 2.0))
    even = constant(due, WINDOW_AREA / setting.period)
    novelty = even / (3.0 + 3.0 * minimum(leader.recent_hits, 5.0))
    return Round(frames, photons, due, voters, tempo, forgetting * frames, restless, dark, even, novelty)


def latest_rate(now: Round, tuning: Any) -> Value:
    rate = mul_add(now.tempo, 1 / tuning.latest_returns, 3.0 * now.forgetting)
    return rate * now.frames / (now.frames + rate)  # and never less than a frame


def recent_rate(now: Round, tuning: Any) -> Value:
    return mul_add(now.tempo, 1 / tuning.recent_returns, 1.5 * now.forgetting)


def birth_support(kin: Value, tuning: Any) -> Value:
    """Its own photon is about to vote for a newborn, and is little evidence."""
    return tuning.kin_support * kin - 0.7


def kinship(time: Value, place: Value, support: Value, period: float) -> Value:
    """Up to 1 for a photon a little off a known surface, as on a slope; less in a short period."""
    known = support / (support + 10.0) * min(1.0, period / (40 * _KIN_REACH))
    return known * maximum(mul_add(abs(time - place), -1 / _KIN_REACH, 1.0), 0.0)


def blank(centre: Value, velocity: Value, support: Value) -> Candidate:
    none = constant(centre, 0.0)
    return Candidate(centre, velocity, support, none, none, none, none, none, none, none, none)


def vacant(like: Value) -> Candidate:
    return blank(constant(like, VACANT), constant(like, 0.0), constant(like, 0.0))


def entry_bar(weakest: Candidate, chance: Value, now: Round, tuning: Any) -> Value:
    """The support with which a stranger would outrank the weakest candidate."""
    halvings = clip(merit(weakest, chance, now, tuning) * (-2 / 3 / LN2), -20.0, 20.0)
    return maximum(weakest.support, tuning.even_support * power_of_half(halvings))


def heed(slot: Candidate, offer: Offer, gain: Value, tuning: Any) -> Candidate:
    """Take on `gain` of a neighbour's support, and move towards its candidate by that weight."""
    share = gain / (slot.support + gain + slot.hits * (tuning.own_inertia / tuning.support_inertia) + 1e-6)
    centre = mul_add(share, offer.centre - slot.centre, slot.centre)
    return Candidate(
        centre,
        mul_add(share, offer.velocity - slot.velocity, slot.velocity),
        slot.support + gain,
        slot.hits,
        slot.recent_hits,
        slot.latest_hits,
        slot.offset - slot.hits * (centre - slot.centre),
        slot.trials,
        slot.before,
        slot.after,
        slot.overdue,
    )


class Outcome(NamedTuple):
    """A candidate after a round, with what its pixel must know of that round."""

    slot: Candidate
    upheaval: Value  # 1 where a large part of the pixel's light has come or gone
    surprise: Value  # the pull on the centre, in standard deviations
    gain: Value  # the round's share of the centre's memory


def absorb(slot: Candidate, tally: Tally, chance: Value, pixel: Pixel, now: Round, tuning: Any) -> Outcome:
    """Test the tally for a change, forget what that outdates, and add the tally."""
    net = returns(slot, chance)
    share = net / (slot.trials + 1.0)

    # Page's test that the surface has left, with the Poisson likelihood ratio.
    worth = LN2 * log2(1.0 + share / (chance + 1e-3 * share))
    # It may only have been hidden. Chance must not bring it back, so that takes support and a telling hit.
    is_back = ramp(worth, 1.2, 0.5) * ramp(slot.support, 10.0, 10.0)
    worth = mul_add(is_back * slot.overdue, tuning.relief, worth)
    overdue = maximum(mul_add(share, now.due, slot.overdue) - worth * tally.hits, 0.0)
    gone = maximum(ramp(overdue, GONE, 2.0), now.dark)
    stays, own = 1.0 - gone, own_shift(slot)

    # It has arrived if recent hits far outnumber those that its past would give.
    recently = fade(recent_rate(now, tuning))
    old_hits, old_trials = slot.recent_hits * recently, minimum(slot.trials, pixel.recent_photons) * recently
    recent_hits = old_hits + tally.hits
    usual = (slot.hits + chance) / (slot.trials + 1.0) * (old_trials + now.photons)
    excess = maximum(recent_hits - usual, 0.0)
    arrived = ramp(excess * excess / (usual + 0.3 * excess + 0.3), CHANGED, 6.0)

    # A Newton step towards the pixel's own range. Background flattens the slope.
    purity = maximum((net + excess + 2.0) / (slot.hits + excess + 2.0), 0.35)
    lead = mul_add(tally.hits, tally.shift - own, tally.pull / (SLOPE * purity))
    # After a jump, keep only as much of the past as could have been that far off.
    doubt = (
        (SCATTER / SLOPE**2) * (tally.hits + 0.1) * (1.0 + tally.hits / (slot.hits + 1.0)) / (purity * purity)
    )
    jump = maximum(lead * lead - CHANGED * doubt, 0.0) / (tally.hits * tally.hits + 1.0)
    steady = stays / (1.0 + slot.hits * jump)

    # However fast the scene moves, a faint surface keeps a few of its returns.
    rate = now.forgetting / (
        1.0 + now.forgetting * tuning.recent_returns / ((share + chance) * now.due + 1e-9)
    )
    keep = fade(mul_add(tally.hits, 1 / _MOST_HITS, mul_add(now.photons, 1 / _MOST_TRIALS, rate))) * steady
    kept_hits, kept_trials = keep * slot.hits, keep * slot.trials
    kept_hits = mul_add(arrived, minimum(old_hits - kept_hits, 0.0), kept_hits)
    kept_trials = mul_add(arrived, minimum(old_trials - kept_trials, 0.0), kept_trials)
    hits = kept_hits + tally.hits
    of_hits = kept_hits / (slot.hits + 1e-9)
    of_trials = kept_trials / (slot.trials + 1e-9)

    # The votes of the 3x3 pixels support the candidate, and move and steer its centre.
    weight = mul_add(minimum(net, 20.0), tuning.boost, 1.0)
    votes = mul_add(weight, tally.hits, tally.votes)
    pull = mul_add(weight * SLOPE, mul_add(purity, lead, tally.hits * own), tally.their_pull)
    outrun = minimum(2.0 * now.forgetting, mul_add(now.tempo, 1 / tuning.least_returns, 0.08 * now.due))
    support = slot.support * fade(mul_add(now.tempo, 1 / tuning.support_returns, outrun)) * steady
    inertia = (
        tuning.support_inertia * maximum(support, 0.0) + tuning.own_inertia * of_hits * net + votes + 0.9
    )
    move = pull / (SLOPE * inertia + (1.0 - SLOPE) * votes * ramp(votes, 8.0, -8.0))
    # The longer a candidate has lasted, the fainter the surface that it is tested for.
    margin = tuning.chance_margin / (1.0 + chance * kept_trials * (1 / tuning.patience))
    cost = (1.05 + margin) * chance * mul_add(weight, now.photons, now.voters)
    # A photon tells more where the background is thin.
    backing = (votes - cost) * sqrt(minimum(now.even / chance, 5.0))
    steer = minimum(tuning.steering * now.forgetting, 0.7)
    drag = 0.05 * steer + 2.0 * (1.0 - now.restless) * now.due / (slot.trials + now.due + 1.0)
    predicted = mul_add(slot.velocity, now.frames, slot.centre)
    centre = predicted + move
    recoil = (centre - predicted) * (
        hits - kept_hits * tuning.carry * now.restless / (1.0 + 0.1 * tally.hits)
    )
    return Outcome(
        Candidate(
            centre,
            mul_add(slot.velocity, fade(drag) * stays, steer * move / now.frames),
            maximum(support + backing, 0.0),
            hits,
            mul_add(old_hits, stays, tally.hits),
            mul_add(slot.latest_hits, fade(latest_rate(now, tuning)) * stays, tally.latest_hits),
            mul_add(slot.offset, of_hits, mul_add(tally.hits, own, lead - recoil)),
            kept_trials + now.photons,
            mul_add(slot.before, of_trials, tally.before),
            mul_add(slot.after, of_trials, tally.after),
            where(gone < 1.0, overdue, 0.0),
        ),
        maximum(
            gone * ramp(share, 0.1, 0.2), arrived * ramp(excess / (old_trials + now.photons + 1.0), 0.1, 0.2)
        ),
        pull / sqrt(SCATTER * (tuning.side_weight * tally.votes + weight * weight * tally.hits) + 1.0),
        votes / inertia,
    )


def prior_merit(support: Value, now: Round, tuning: Any) -> Value:
    """The log odds of a candidate before the pixel's own photons are heard."""
    rumour = maximum(support, 0.0) * (1 / tuning.even_support)
    return LN2 * log2(mul_add(rumour, sqrt(rumour + 1e-9), now.novelty))


def merit(slot: Candidate, chance: Value, now: Round, tuning: Any) -> Value:
    """What slots are ranked by: log odds, for a surface about as bright as those around."""
    usual = minimum(now.tempo / (now.due + 1e-6), 1.0) * slot.trials * 0.5
    net, settled = returns(slot, chance), usual / (usual + 1.0)
    odds = slot.hits * log2(1.0 + (net + 1.0) * settled / (chance * slot.trials + 1e-6))
    own = (LN2 * odds - net * settled) / (1.0 + 0.3 * slot.overdue) - LN2 * log2(1.0 + minimum(usual, 6.0))
    return where(slot.centre < VACANT / 2, -50.0, prior_merit(slot.support, now, tuning) + own)


def light_kept(upheaval: Value, now: Round) -> Value:
    """What a round leaves of a pixel's `photons`, `exposure` and `background`."""
    rate = mul_add(now.due, 1 / _LIGHT_PHOTONS, now.frames * (1 / _MOST_TRIALS))
    return fade(rate) * (1.0 - maximum(upheaval, now.dark))


def mixing(pixel: Pixel, due: Value) -> Value:
    """How far a pixel's background takes on the shape of those around it in this round."""
    return minimum(6.0 * due / (pixel.photons + due + 1.0), 0.8)


def stirred(pixel: Pixel, leader: Outcome, usual_unrest: Value, now: Round, tuning: Any) -> Any:
    """The next `unrest` and `trend`. A filter whose pulls keep one sign remembers too long."""
    gain = minimum(leader.gain, 0.7)
    fresh = sqrt(gain + 1e-9) * leader.surprise
    proven = leader.slot.support / (leader.slot.support + 10.0)
    change = tuning.alertness * proven * pixel.trend * fresh - tuning.calming * gain
    change = clip(change, -0.7, 4.0)
    unrest = mul_add(minimum(8.0 * gain, 0.8), usual_unrest - pixel.unrest, pixel.unrest)
    unrest = mul_add(unrest, change, unrest)
    least = 0.1 / (memory_frames(leader.slot, pixel, now.frames) + 10.0 * now.frames / (now.tempo + 1e-6))
    trend = clip(mul_add(pixel.trend, sqrt(1.0 - gain), fresh), -8.0, 8.0)
    return minimum(maximum(unrest, least), 2.0 / now.frames), trend


def end(pixel: Pixel, leader: Outcome, kept: Value, usual_unrest: Value, now: Round, tuning: Any) -> Pixel:
    unrest, trend = stirred(pixel, leader, usual_unrest, now, tuning)
    return Pixel(
        mul_add(pixel.photons, kept, now.photons),
        mul_add(pixel.exposure, kept, now.frames),
        mul_add(pixel.recent_photons, fade(recent_rate(now, tuning)) * (1.0 - now.dark), now.photons),
        where(now.photons > 0.0, 0.0 * now.due, minimum(pixel.silence + now.due, 2.0 * DARK)),
        unrest,
        trend,
    )


def counted_histograms(pixel: Pixel) -> Value:
    """1 where a pixel's rate is one that no frames can give, and so says nothing of the frames to come."""
    return ramp(mul_add(pixel.exposure, -1.001, pixel.photons), 0.01, 0.01)


def due_in_frames(pixel: Pixel, stale: Value, frames: Value, photons: Value) -> Value:
    known = 1.0 - stale
    return frames * mul_add(known, pixel.photons, photons) / mul_add(known, pixel.exposure, frames)
