"""Sharing one date's stops among the teams."""

import numpy as np

from wolbfem.support.arrays import Array, Indices

_UNEVENNESS = 0.25  # a team may get this part more or less than its share, so that a round can end at a gap


def team_of_each(places: Array, teams: int, most_stops: float) -> Indices:
    """Give each of some places, (n, 2), a team, numbered from 0. There must be no more than the teams can visit.

    The places are cut in two across their longest direction, again and again, so that no two rounds overlap. Each
    cut goes where it leaves the two parts most compact, as far as fair shares and `most_stops` allow.
    """
    count, team = len(places), np.zeros(len(places), dtype=np.int64)
    teams = min(teams, count)
    if teams <= 1:
        return team
    centred = places - places.mean(axis=0)
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = (centred @ direction * np.sign(direction[np.abs(direction).argmax()])).round(3)  # east or north
    order, first_teams = np.argsort(along, kind="stable"), teams // 2
    fair = count * first_teams / teams
    fewest = max(round((1 - _UNEVENNESS) * fair), first_teams, count - (teams - first_teams) * most_stops)
    most = min(round((1 + _UNEVENNESS) * fair), count - (teams - first_teams), first_teams * most_stops)
    sizes = np.arange(int(fewest), int(max(most, fewest)) + 1)
    between_parts = along[order].cumsum()[sizes - 1] ** 2 / (sizes * (count - sizes))  # their share of the variance
    first, second = np.split(order, [sizes[between_parts.argmax()]])
    team[first] = team_of_each(places[first], first_teams, most_stops)
    team[second] = first_teams + team_of_each(places[second], teams - first_teams, most_stops)
    return team
