"""The ensemble transform at given places (Hunt, Kostelich and Szunyogh, 2007).

A transform T is held as the change that it makes: the members' analysis is x + x′·T, where x′ are
their departures from the mean. It is zero where there are no observations.
"""

import numpy as np
from scipy.spatial.distance import cdist

from plfe.arrays import Floats
from plfe.assimilation.correlations import gaspari_cohn
from plfe.assimilation.observations import ObservationArrays
from plfe.geometry.surfaces import length

_BATCH_VALUES = 1 << 17
_CLUSTER = 64


def global_transform(observations: ObservationArrays) -> Floats:
    """The transform with no localisation: (members, members)."""
    scaled = _scaled(observations)
    return _from_moments((scaled[:, :-1].T @ scaled)[None])[0]


def local_transforms(points: Floats, observations: ObservationArrays) -> Floats:
    """The transform at each of `points`: (points, members, members)."""
    members = observations.background.shape[1]
    transforms = np.zeros((len(points), members, members))
    pending = [(np.arange(len(points)), observations.points, _scaled(observations))]
    # Halve the points until they are few and close, shedding observations on the way down.
    while pending:
        index, places, scaled = pending.pop()
        low, high = points[index].min(axis=0), points[index].max(axis=0)
        near = length(places - np.clip(places, low, high)) < 1
        places, scaled = places[near], scaled[near]
        if not len(places):
            continue
        if len(index) > _CLUSTER:
            order = np.argsort(points[index, np.argmax(high - low)], kind="stable")
            pending += [(half, places, scaled) for half in np.array_split(index[order], 2)]
            continue
        moments = _tapered_moments(points[index], places, scaled)
        seen = moments.any(axis=(1, 2))
        transforms[index[seen]] = _from_moments(moments[seen])
    return transforms


def _scaled(observations: ObservationArrays) -> Floats:
    """R^-½ times the members' departures, with the innovation as a last column."""
    # Past this precision the Gram matrix would round away what the observations leave unseen.
    error = np.maximum(observations.error, 1e-6 * np.abs(observations.background).max(axis=1))
    return np.column_stack([observations.background, observations.innovation]) / error[:, None]


def _tapered_moments(points: Floats, places: Floats, scaled: Floats) -> Floats:
    members = scaled.shape[1] - 1
    moments = np.zeros((len(points), members * (members + 1)))
    batch = max(_BATCH_VALUES // moments.shape[1], 64)
    for start in range(0, len(places), batch):
        rows = scaled[start : start + batch]
        products = np.einsum("ni,nj->nij", rows[:, :-1], rows).reshape(len(rows), -1)
        moments += gaspari_cohn(cdist(points, places[start : start + batch])) @ products
    return moments.reshape(len(points), members, members + 1)


def _from_moments(moments: Floats) -> Floats:
    members = moments.shape[1]
    eigenvalues, vectors = np.linalg.eigh(moments[..., :-1])
    variances = 1 / (np.maximum(eigenvalues, 0) + (members - 1))
    transposed = vectors.transpose(0, 2, 1)
    mean = vectors @ (variances[..., None] * (transposed @ moments[..., -1:]))
    shrinking = np.sqrt((members - 1) * variances) - 1
    return (vectors * shrinking[:, None]) @ transposed + mean
