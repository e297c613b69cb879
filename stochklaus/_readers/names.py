"""The names by which columns are known."""

import re
from functools import lru_cache

UNITS = re.compile(r"[\s_]*(\([^()]*\)|\[[^\[\]]*\])")
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# For each role its plain names, and then those that count only if no column has a plain one.
_NAMES = {
    "x": (
        "x position distance",
        "xs xx xgrid dist distanz afstand distancia chainage",
    ),
    "u": ("u water", "moisture"),
    "v": (
        "v biomass vegetation",
        "veg plant plants cover ndvi evi savi msavi lai gray grey intensity greenness brightness "
        "biomasse biomasa biomassa",
    ),
    "t": (
        "t time date",
        "dates datetime timestamp datum fecha yyyymmdd yearmoda times zeit",
    ),
    "a": (
        "a rainfall rain precipitation",
        "precip prcp prec pcp pr p ppt tp rr rf prectot prectotcorr chirps pluie lluvia chuva "
        "regen niederschlag neerslag précipitations precipitations précipitation precipitación",
    ),
    "year": ("year", "years yr yyyy jahr annee année año"),
    "month": ("month", "mo mon monat mois mes statistics"),
    "day": ("day", "days dy dd tag jour dia"),
    "doy": ("doy", "yday"),
    "hour": ("hour", "hr"),
    "easting": ("easting", "east xcoord"),
    "northing": ("northing", "north ycoord"),
    "y": ("y", ""),
    "lon": ("longitude lon", "long lng"),
    "lat": ("latitude lat", ""),
    "variable": ("parameter element variable", ""),
}
_RANKS = {
    name: (role, rank)
    for role, groups in _NAMES.items()
    for rank, group in enumerate(groups)
    for name in group.split()
}
# Words beside a name that leave its meaning as it is.
_QUALIFIERS = re.compile(
    r"\d+|[mck]?m2?|k?g|in|inch(es)?|millimet(er|re)s|met(er|re)s|px|pixels|pct|percent|per|ha|d|"
    r"amount|total|sum|mean|avg|average|daily|monthly|annual|yearly|value|values|rate|density|"
    r"observed|obs|corr|corrected|soil|dry|index|fraction|fractional|along|transect|system|start|"
    r"point|coord|utm|utc|valid|model|of|from"
)
_ANY_VALUE = re.compile(r"(data )?values?|data|profile|avg|mean|amount|total|mm|annual mean")
_SOMETHING_ELSE = re.compile(r"temp|elev|altit|height|dem$|slope|humid|wind|evap|press|depth|^z$")


def plain(name: str) -> str:
    """Return a name without case, quotes or units, and without the struct that holds it."""
    return UNITS.sub("", name).strip(" \t\"'#%_").lower().rpartition("/.")[2]


@lru_cache(maxsize=4096)
def meaning(name: str) -> tuple[str, int] | None:
    """Return the role that a name has, and a rank that is 0 for the plainest names."""
    text = plain(name)
    if text in _RANKS:
        return _RANKS[text]
    if text.startswith("period over which"):  # the Australian Bureau of Meteorology's
        return "period", 0
    text = re.sub(r"(per|/)\W*(day|month|year|yr|hr|hour)\b|(?<=mm).?(day|yr)", "", text)
    words = [word for word in re.split(r"[\W_]+", text) if not _QUALIFIERS.fullmatch(word or "0")]
    roles = {_RANKS[word][0] if word in _RANKS else None for word in words}
    if len(roles) == 1 and (role := roles.pop()):
        return role, 1
    return ("value", 2) if _ANY_VALUE.fullmatch(text.replace("_", " ")) else None


def role_of(name: str) -> str | None:
    """Return what a column of this name holds."""
    found = meaning(name)
    return found and found[0]


def is_something_else(name: str) -> bool:
    """Tell whether a name is known to be neither biomass nor rain."""
    return bool(_SOMETHING_ELSE.search(plain(name)))


def month_of(name: str) -> int | None:
    """Return the month, from 1, that an English name or its abbreviation stands for."""
    word = re.fullmatch(
        r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|"
        r"oct(ober)?|nov(ember)?|dec(ember)?)\.?( average)?",
        plain(name),
    )
    return word and MONTHS.index(word[1][:3]) + 1
