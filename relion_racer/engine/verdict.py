"""How well it went, and what leaves doubt. The job only words it."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc, expit, logit

from relion_racer.arrays import HostArray
from relion_racer.centring.model import FEW_WINDOWS, MANY_PICKS
from relion_racer.engine.fit import Fit
from relion_racer.engine.records import UNSEARCHED, Flag, flagged, moves_angst

LITTLE_GAIN = 0.75
"""The share of the error that is left, above which a run has gained little."""
GOOD_PICKS = 0.04
"""Of the diameter. Picks that are this near lie well within the search range of a 2D classification."""
POOR_YIELD = 0.5
"""Of the usual one: chance and a low defocus leave a sound micrograph more."""
_FALSE_ALARMS = 1e-3
_MISSED = 1 / 4
"""A junk pick is at most so likely a particle; and for each particle in doubt, up to so many pass for junk."""

Doubt = Literal["round profile", "too few", "too faint", "mostly junk", "weak model", "one lobe", "at the limit"]
"""The first three say why picks that needed it gained little."""


class Verdict(NamedTuple):
    """The errors are means over the particles, and 0 where they cannot be estimated."""

    state: Literal["centred", "little gain", "left unmoved", "unjudged"]
    before_angst: float = 0.0
    after_angst: float = 0.0
    junk_share: float = 0.0
    was_needed: bool = True
    """Whether the picks were far enough off to matter."""
    limit_share: float = 0.0
    """Of the moves: they reached the end of the search."""
    doubts: tuple[Doubt, ...] = ()
    """A run with any is not green."""


def judge(fit: Fit, records: HostArray) -> Verdict:
    """From the records and the model's checks alone."""
    searched, settings = records.compress(~flagged(records, UNSEARCHED)), fit.settings
    found = _gain(fit, searched)._replace(limit_share=flagged(searched, Flag.LIMIT).sum() / max(1, len(searched)))
    is_scarce, was_moved = fit.picks < FEW_WINDOWS and not fit.uses_given_map, found.state != "left unmoved"
    cause: Doubt = "round profile" if settings.method == "profile" else "too few" if is_scarce else "too faint"
    limit_was_set = settings.max_shift_angst and fit.method != "scm"  # the job's own limit is where junk collects
    doubts: dict[Doubt, object] = {
        cause: found.state != "centred" and found.before_angst > 0 and found.was_needed,
        "mostly junk": was_moved and found.junk_share > 1 / 2,
        "weak model": was_moved and fit.is_weak,
        "one lobe": was_moved and fit.may_show_a_lobe and not fit.is_weak,
        "at the limit": found.limit_share > (MANY_PICKS if limit_was_set else 2 * MANY_PICKS),
    }
    return found._replace(doubts=tuple(doubt for doubt, holds in doubts.items() if holds))


def decline(yields: HostArray, picks: HostArray) -> int:
    """How many of the last micrographs, of so many picks each, have fallen below the earlier ones; or 0.

    The break is where the running sum of the yields lies highest above its mean course. Poor micrographs must be
    commoner after it than chance would make them at the earlier rate, and their picks too.
    """
    if len(yields) < 2:
        return 0
    split = int(np.cumsum(picks * (yields - np.average(yields, weights=picks)))[:-1].argmax()) + 1
    least, later = POOR_YIELD * np.median(yields[:split]), len(yields) - split
    is_poor, good, count = yields < least, round(float(yields[split:] @ picks[split:])), picks[split:].sum()
    by_chance = bdtrc(is_poor[split:].sum() - 1, later, (is_poor[:split].sum() + 1) / (split + 2))
    return later * bool(good < least * count and max(by_chance, bdtr(good, count, least / POOR_YIELD)) < _FALSE_ALARMS)


def _gain(fit: Fit, searched: HostArray) -> Verdict:
    """A pick was off by its move and by what is still unknown, which is independent of the move."""
    if fit.method == "none" or not len(searched):
        return Verdict("left unmoved")
    if fit.model is None:
        return Verdict("unjudged")  # the paper's estimator states no error
    is_junk = searched["class"] == 0
    if is_junk.all():
        return Verdict("little gain", fit.unknown_angst, fit.unknown_angst, 1.0)
    junk_share, errors_angst = float(is_junk.mean()), searched["uncertainty_angst"].astype(float)
    # The particles that pass for junk stay far off, so they count for much however few they are.
    # And among much junk, a doubtful match is mostly junk too.
    in_doubt = (errors_angst[~is_junk] > GOOD_PICKS * fit.diameter_angst).sum()
    presence = np.nan_to_num(expit(searched["score"] - logit(fit.model.mixture.ice_prior)), nan=1)
    weights = np.where(is_junk, _MISSED * min(1, in_doubt / max(1, is_junk.sum())), np.maximum(presence, _MISSED))
    before = float(np.average(np.hypot(moves_angst(searched), errors_angst), weights=weights))
    after = float(np.average(errors_angst, weights=weights))
    was_needed = before > GOOD_PICKS * fit.diameter_angst
    if was_needed and not searched["shift_angst"].any():  # no part of any shift is left after shrinkage
        return Verdict("left unmoved", before, after, junk_share)
    return Verdict("little gain" if after > LITTLE_GAIN * before else "centred", before, after, junk_share, was_needed)
