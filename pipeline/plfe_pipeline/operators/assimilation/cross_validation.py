"""Check observations against the background, and against the analysis of the others."""

from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from plfe.arrays import Bools, Floats, Ints
from plfe_pipeline.engine.blas import one_blas_thread
from plfe_pipeline.operators.assimilation.observations.network import Network
from plfe_pipeline.operators.assimilation.observations.screening import Status
from plfe_pipeline.operators.assimilation.settings import Settings
from plfe_pipeline.operators.assimilation.tasks.planner import Planner

_BUDDIES = 24  # A gross error can make this many of its neighbours look wrong too.
_JUDGED = Status.USED, Status.REJECTED, Status.FAILED_BUDDY_CHECK


class Checkable(Protocol):
    """An analysis, as quality control sees it."""

    def fit(self, network: Network, sound: Bools) -> Network:
        """Fit what is unknown to the `sound` rows. Returns the network with its errors."""

    def innovations(self, network: Network) -> tuple[Floats, Floats]:
        """Each row's innovation, and the background's error there."""

    def leave_out(self, network: Network, rows: Ints) -> Floats:
        """These rows less the analysis of the other used ones, and the spread expected of that."""

    def planner(self, network: Network) -> Planner: ...


def fit_and_check(
    analysis: Checkable, network: Network, settings: Settings, fits: bool
) -> tuple[Network, Floats | None]:
    """The network with its errors and statuses, and any `held_out`.

    Gross errors inflate a fit, so if the checks find any, both are done again without them.
    """
    network = network.failing(~np.isfinite(np.add(*analysis.innovations(network))), Status.ON_LAND)
    sound, found = network.used, None
    for again in (fits, False):
        with one_blas_thread():
            checked = analysis.fit(network, sound)
        if settings.reject:
            innovation, spread = analysis.innovations(checked)
            limit = settings.reject * np.hypot(spread, checked.error)
            checked = checked.failing(np.abs(innovation) > limit, Status.REJECTED)
        if settings.buddy_check and checked.used.any():
            checked, found = _buddy_check(analysis, checked, settings.buddy_check)
        if not again or np.array_equal(checked.used, sound):
            break
        sound = checked.used
    if settings.cross_validate and found is None:
        found = _held_out(analysis, checked)
    return checked, found


def _held_out(analysis: Checkable, network: Network) -> Floats:
    """(2, rows), with NaN for the rows that could not be compared at all."""
    found, rows = (
        np.full((2, len(network)), np.nan),
        np.flatnonzero(np.isin(network.status, _JUDGED)),
    )
    found[:, rows] = analysis.leave_out(network, rows)
    return found


def _buddy_check(analysis: Checkable, network: Network, limit: float) -> tuple[Network, Floats]:
    """Reject the observations that their neighbours contradict, worst first.

    Those that are far apart go in the same round. Returns the network, and its `held_out`.
    """
    usable, places = np.flatnonzero(network.used), analysis.planner(network).places_in_space()
    tree = KDTree(places[usable])
    while True:
        found = _held_out(analysis, network)
        scores = np.abs(found[0] / found[1])
        suspects = np.flatnonzero(network.used & (scores > limit))
        if not len(suspects):
            return network, found
        while len(suspects):
            buddies = tree.query(places[suspects], range(1, min(_BUDDIES, tree.n) + 1))[1]
            worst = _worst(len(network), suspects, scores[suspects], usable[buddies])
            network = network.failing(worst, Status.FAILED_BUDDY_CHECK)
            suspects = suspects[~worst[suspects]]
            missed, expected = analysis.leave_out(network, suspects)
            scores[suspects] = np.abs(missed / expected)
            suspects = suspects[scores[suspects] > limit]


def _worst(count: int, suspects: Ints, scores: Floats, buddies: Ints) -> Bools:
    """The suspects that have no worse one as a buddy, and are the buddy of no worse one."""
    rank = np.zeros(count, np.int64)
    rank[suspects[np.argsort(scores, kind="stable")]] = np.arange(1, len(suspects) + 1)
    highest = np.zeros(count, np.int64)
    highest[suspects] = rank[buddies].max(axis=1)
    np.maximum.at(highest, buddies, rank[suspects, None])
    return (rank > 0) & (rank >= highest)
