"""Particles that a model takes for ice: a second view of a barrel, or a second specimen beside a brighter one."""

from __future__ import annotations

from relion_racer.centring.learning.rounds import Round, Rounds

MUCH_ICE = 0.15
"""With a larger share, particles may be hiding in it."""
_SOME_MASS = 0.1
"""Of a matched particle's. Picks on real ice lie in the gaps between particles, and so show less than none."""
_MOST_ROUNDS, _STILL_GAINING = 8, 1.015


def overlooks_particles(rounds: Rounds) -> bool:
    """Whether the last round left many windows unmatched that do show something at their picks."""
    is_ice = rounds.evidence < 0
    if rounds.mixture.empty_share <= MUCH_ICE or is_ice.all() or not is_ice.any():
        return False
    masses = rounds.sample.masses(len(is_ice))
    return bool(masses[is_ice].mean() > _SOME_MASS * masses[~is_ice].mean())


def let_the_views_part(views: Rounds, windows: int) -> None:
    """Round by round, some views leave the volume for what it cannot show. Real ice would lure them to neighbours."""
    for number in range(_MOST_ROUNDS):
        before_nats = views.evidence.mean()
        views.match(Round(windows))
        if number and views.evidence.mean() < _STILL_GAINING * before_nats:
            return
