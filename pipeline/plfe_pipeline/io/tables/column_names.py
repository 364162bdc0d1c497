"""What the name of a table's column says."""

import re
import unicodedata

_UNITS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Z]?[a-z]+\d*|\d+")
_ROLES = {
    **dict.fromkeys(("lon", "long", "lng", "longitude", "lons", "longitudes", "xlong"), "lon"),
    **dict.fromkeys(("lat", "latitude", "lats", "latitudes", "xlat"), "lat"),
    **dict.fromkeys(("x", "easting", "eastings"), "x"),
    **dict.fromkeys(("y", "northing", "northings"), "y"),
}
# Words that may stand beside one of the above and leave its meaning alone.
_FILLERS = frozenset(
    {"d", "dd", "dec", "decimal", "deg", "degree", "degrees", "e", "east", "n", "north", "w"}
    | {"west", "s", "south", "wgs", "wgs84", "84", "gps", "geo", "nav", "obs", "station", "site"}
    | {"stn", "sample", "point", "position", "pos", "coord", "coordinate", "m", "km", "utm"}
)
_BACKWARD = {"lon": {"w", "west"}, "lat": {"s", "south"}}
_FORWARD = {"lon": {"e", "east"}, "lat": {"n", "north"}}


def split_units(name: str) -> tuple[str, str]:
    """Split `Depth (m)` into `Depth` and `m`."""
    name = unicodedata.normalize("NFKC", name).strip()
    match = _UNITS.search(name)
    if match is None or match.start() == 0:
        return name, ""
    return name[: match.start()], match[1].strip()


def key(name: str) -> str:
    """A form in which spellings of one name are equal."""
    return re.sub(r"[\s_.-]+", "", split_units(name)[0].casefold())


def role(name: str) -> str | None:
    """`lon`, `lat`, `x` or `y` if `name` is a usual spelling of that coordinate."""
    bare = split_units(name)[0]
    if key(bare) in _ROLES:
        return _ROLES[key(bare)]
    words = [word for word in _words(bare) if word not in _FILLERS]
    return _ROLES.get(words[0]) if len(words) == 1 and bare.replace("°", "").isascii() else None


def runs_backward(name: str, units: str, axis: str) -> bool:
    """Whether a longitude is labelled as degrees west, or a latitude as degrees south."""
    words = {*_words(name), *_words(units)}
    return bool(words & _BACKWARD[axis]) and not words & _FORWARD[axis]


def _words(text: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(text)]
