"""The ensemble transform at given places (Hunt, Kostelich and Szunyogh, 2007).

A transform T is held as the change that it makes: the members' analysis is x + x′·T, where x′ are
their departures from the mean. It is zero where there are no observations.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from plfe.arrays import Floats, Ints
from plfe.assimilation.correlations import gaspari_cohn
from plfe.assimilation.observations import ObservationArrays
from plfe.geometry.surfaces import length

_BATCH_VALUES = 1 << 17
_CLUSTER = 64


def global_transform(observations: ObservationArrays) -> Floats:
    """The transform with no localisation: (members, members)."""
    scaled = _scaled(observations)
    return _from_moments((scaled[:, :-1].T @ scaled)[None])[0]


def local_transforms(
    points: Floats, observations: ObservationArrays, depths: Floats | None = None
) -> Floats:
    """The transform at each of `points`: (points, members, members).

    With the points' `depths`, the taper is vertical too.
    """
    members = observations.background.shape[1]
    transforms = np.zeros((len(points), members, members))
    for index, moments in _local_moments(points, observations, depths):
        seen = moments.any(axis=(1, 2))
        transforms[index[seen]] = _from_moments(moments[seen])
    return transforms


def held_out_fits(
    points: Floats, depths: Floats, departures: Floats, own: Ints, observations: ObservationArrays
) -> Floats:
    """The increment and its error at points where the members have these `departures`.

    Where `own` is not −1, a point is that observation, and it is left out.
    """
    members, scaled = departures.shape[1], _scaled(observations)
    out = np.array([np.zeros(len(own)), np.sqrt(np.square(departures).sum(axis=1) / (members - 1))])
    for index, moments in _local_moments(points, observations, depths):
        rows = scaled[own[index]] * (own[index, None] >= 0)
        moments -= rows[:, :-1, None] * rows[:, None]
        precision = moments[..., :-1] + (members - 1) * np.eye(members)
        weights = np.linalg.solve(precision, departures[index, :, None])[..., 0]
        out[0, index] = np.einsum("pm,pm->p", weights, moments[..., -1])
        out[1, index] = np.sqrt(np.einsum("pm,pm->p", weights, departures[index]).clip(0))
    return out


def vertical_taper(depths: Floats, others: Floats) -> Floats:
    """(depths, others). What has no depth, and so has NaN for one, is near every depth."""
    return gaspari_cohn(np.nan_to_num(np.abs(depths[:, None] - others)))


def _local_moments(
    points: Floats, observations: ObservationArrays, depths: Floats | None
) -> Iterator[tuple[Ints, Floats]]:
    pending = [(np.arange(len(points)), np.arange(len(observations)))]
    scaled = _scaled(observations)
    # Halve the points until they are few and close, shedding observations on the way down.
    while pending:
        index, near = pending.pop()
        low, high, places = (
            points[index].min(axis=0),
            points[index].max(axis=0),
            observations.points[near],
        )
        near = near[length(places - np.clip(places, low, high)) < 1]
        if not len(near):
            continue
        if len(index) > _CLUSTER:
            order = np.argsort(points[index, np.argmax(high - low)], kind="stable")
            pending += [(half, near) for half in np.array_split(index[order], 2)]
            continue
        members = scaled.shape[1] - 1
        moments = np.zeros((len(index), members * (members + 1)))
        batch = max(_BATCH_VALUES // moments.shape[1], 64)
        for start in range(0, len(near), batch):
            rows = near[start : start + batch]
            taper = gaspari_cohn(cdist(points[index], observations.points[rows]))
            if depths is not None:
                taper *= vertical_taper(depths[index], observations.others[rows, 0])
            own = scaled[rows]
            moments += taper @ np.einsum("ni,nj->nij", own[:, :-1], own).reshape(len(rows), -1)
        yield index, moments.reshape(len(index), members, members + 1)


def _scaled(observations: ObservationArrays) -> Floats:
    """R^-½ times the members' departures, with the innovation as a last column."""
    # Past this precision the Gram matrix would round away what the observations leave unseen.
    error = np.maximum(observations.error, 1e-6 * np.abs(observations.background).max(axis=1))
    return np.column_stack([observations.background, observations.innovation]) / error[:, None]


def _from_moments(moments: Floats) -> Floats:
    members = moments.shape[1]
    eigenvalues, vectors = np.linalg.eigh(moments[..., :-1])
    variances = 1 / (np.maximum(eigenvalues, 0) + (members - 1))
    transposed = vectors.transpose(0, 2, 1)
    mean = vectors @ (variances[..., None] * (transposed @ moments[..., -1:]))
    shrinking = np.sqrt((members - 1) * variances) - 1
    return (vectors * shrinking[:, None]) @ transposed + mean
