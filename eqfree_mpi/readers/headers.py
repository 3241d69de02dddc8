"""What a header means: which size it names, or which kind of value, and in what unit."""

import re
from functools import lru_cache
from typing import NamedTuple

from eqfree_mpi.readers.units import Factor, Unit, normal, parse_unit

LONGEST = 200

_BRACKET = re.compile(r"\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\}")
#: A logarithm and its argument. A bracket that follows may hold a unit instead.
_LOG = (
    r"(?P<log>log[ _]?(?:10|e|2)|log|lg|ln|decade)[ _]?(?:\((?=[a-z_ ]+(?:/[nμu]?m)?\)))?[ _]?"
    r"(?P<of_log>[a-z]*)(?:/[nμu]?m(?=\)))?"
)
_DERIVATIVE = re.compile(
    r"(?<![a-z])[dδ∆][ _]?c?(?P<letter>[nsavmwc])(?:\([a-z]+\))?[ _]?(?:[/.-]|per)?[ _]?\(?[dδ∆]"
    rf"[ _]?\(?(?:{_LOG}|(?P<of>d[a-z]{{0,2}}|rp?|[vsmx])(?![a-z]))\)*"
)
#: Such as "per decade", "/dlogDp" and "n(ln D)".
_PER_LOG = re.compile(rf"(?:/|(?<![a-z])per[ _]|(?<=\bn)\() ?(?:unit )?[dδ∆]? ?{_LOG}\)*")
_LOGARITHM = re.compile(r"(?<![a-z])d?(?:log|ln|lg)(?:[dr]p?|[ex])?(?![a-z])")
_FACTOR = re.compile(
    r"(?<![a-z])[x×*] ?10|10 ?(?:\^|\*\*|[²³⁴-⁹⁻])|\b1e[+-]?\d"
    r"|[(\[/]10{2,} ?[/)\]]|thousand|million",
    re.IGNORECASE,
)
_FUNCTION = re.compile(r"(?<![a-z])n\((dp?|rp?)\)")
_WEIGHTS = {
    **dict.fromkeys(("n", "dn", "dcn", "nn", "number", "num", "count", "counts"), "number"),
    **dict.fromkeys(("ds", "da", "surface", "area"), "surface"),
    **dict.fromkeys(("dv", "volume", "vol"), "volume"),
    **dict.fromkeys(("dm", "dcm", "mass", "wt", "weight"), "mass"),
}
_MEASURES = {
    **dict.fromkeys(("diameter", "diameters", "diam", "dia", "dp", "d"), "diameter"),
    **dict.fromkeys(("da", "dm", "dva", "dmob", "dae", "deq", "dmid"), "diameter"),
    **dict.fromkeys(("dmin", "dmax", "dlow", "dhigh"), "diameter"),
    **dict.fromkeys(("radius", "radii", "r", "rp"), "radius"),
    **{"volume": "volume", "vol": "volume", "mass": "mass"},
}
_PARTS = {
    **dict.fromkeys(("lower", "low", "lo", "min", "minimum", "from", "left", "start"), "lower"),
    **dict.fromkeys(("upper", "up", "high", "hi", "max", "maximum", "to", "right", "end"), "upper"),
    **{"dmin": "lower", "dmax": "upper", "dlow": "lower", "dhigh": "upper"},
    **{"lb": "lower", "ub": "upper", ">": "lower", "<": "upper"},
}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_VAGUE_SIZE = _words("size sizes midpoint midpoints")
_EDGE = _words("edge edges bound bounds boundary boundaries limit limits cut cutoff threshold")
_PLACE = _words("bin bins channel class mid center centre range x") | _EDGE
_VAGUE_VALUE = _words(
    "concentration conc frequency freq particles dw distribution psd percent percentage fraction "
    "share"
)
_BELOW = _words("cdf cumulative cum cumul undersize passing below finer under less smaller <")
_ABOVE = _words("oversize retained above larger coarser over greater exceeding >")
#: A column with one of these words tells of something else.
_OTHER = _words(
    "error err std stdev sd sigma dev deviation uncertainty unc qc flag total tot sum median mode "
    "width ratio flow sample scan serial index id tube dma path impactor inlet time date run "
    "record of50 dlog dln dlogdp intensity extinction scattering velocity speed efficiency"
)
#: Words that may stand beside a unit in its bracket, and do not change it.
_HARMLESS = {*_WEIGHTS, *_MEASURES, *_PARTS, *_VAGUE_SIZE, *_PLACE, *_VAGUE_VALUE, *_BELOW, *_ABOVE}
_HARMLESS |= _words(
    "mobility aerodynamic optical geometric equivalent stp std standard ambient dry wet mean "
    "average raw in at particle"
)


class Size(NamedTuple):
    #: "diameter", "radius", "volume", "mass" or, if nothing says which, "size".
    measure: str
    unit: Factor | None = None
    #: "middle", "lower", "upper", or "edge" if the header does not say which of the two.
    part: str = "middle"
    #: Whether the name leaves it open if a length is a diameter.
    vague: bool = False
    #: Why the header cannot be true.
    fault: str = ""


class Value(NamedTuple):
    #: "number", "surface", "volume" or "mass".
    weight: str
    #: "bin", "size", "log10" or "ln"; or "below" or "above", for a cumulative value.
    per: str = "bin"
    #: Which size: "diameter", "radius", "s", or "" if the header does not say.
    of: str = ""
    #: The units of what is summed, of the air, and of the size that it is per.
    amount: Factor | None = None
    space: Factor | None = None
    step: Factor | None = None
    #: 3 for a derivative, 2 for a named weight, and 1 for a vague name or raw counts.
    rank: int = 2
    #: The plain name "number", which stands for particles of exactly each size.
    exact: bool = False
    #: The unit of time, if it is a rate.
    time: Factor | None = None
    fault: str = ""
    #: A bracket that may hold a unit, but is not understood.
    unread: str = ""

    def __str__(self) -> str:
        size = "size" if self.of in ("", "s") else self.of
        per = {"bin": "in each bin", "size": f"per unit of {size}"}
        per |= {side: f"{side} each size" for side in ("below", "above")}
        return f"{self.weight} {per.get(self.per, f'per {self.per} of {size}')}"


class Parts(NamedTuple):
    words: list[str]
    unit: Unit | None
    #: Brackets that hold no unit.
    asides: list[str]

    @property
    def said(self) -> list[str]:
        """The words, with those in brackets."""
        return [*self.words, *re.findall(r"[a-z]+|[<>]", " ".join(self.asides))]


def parts(header: str) -> Parts:
    text = _plain(re.sub(r"(?:(?<=[a-z]{3})|(?<=Dp))(?=[A-Z][a-z])", " ", header[:LONGEST]))
    inside = ["".join(groups) for groups in _BRACKET.findall(text)]
    units = [parse_unit(each) for each in inside]
    unit = next((each for each in units if each), () if () in units else None)
    asides = [each for each, parsed in zip(inside, units, strict=True) if parsed is None]
    text = _BRACKET.sub(" ", text).strip()
    if unit is None:
        for mark in re.finditer(r"^| / |[ _,:]+(?:in )?| ?/ ?|(?=[%#/])", text):
            # "number" and "dm" are units too, but not as a name's first word.
            rest = text[mark.end() :]
            if (
                mark.start() or not re.match(r"n\b|number|count|part|drop|dm$|m$|% ?\w", rest)
            ) and (found := parse_unit(rest)):
                # In "Dp / nm" the slash only sets the unit off, but not in "N/cm3".
                if "/" in mark[0] and found[0].power == 3 and not re.search("vol|size", text):
                    found = parse_unit("/" + rest) or found
                text, unit = text[: mark.start()], found
                break
    if unit is None:
        # Such as "(mobility, nm)" and "% volume".
        candidates = [*map(_unexplained, asides), *re.findall("%", text)]
        unit = next(filter(None, map(parse_unit, candidates)), None)
    joined = re.sub(r"(number|mass)(density|cdf)", r"\1 \2", text).replace("mid point", "midpoint")
    return Parts(re.findall(r"[^\W_]+|[<>]", joined), unit, asides)


def _plain(header: str) -> str:
    text = re.sub("(?<!m)≥", ">", normal(header[:LONGEST])).replace("≤", "<")
    return re.sub(r"\\(?:mathrm|rm|text)|[$\\{}]", "", text) if "$" in text else text


def _unexplained(aside: str) -> str:
    return re.sub(r"[a-z]+|[,<>]", lambda w: "" if w[0] in {*_HARMLESS, ","} else w[0], aside)


def distortion(header: str, rest: str) -> str:
    """Why the numbers are not the quantity itself. `rest` is the header without its derivative."""
    if _FACTOR.search(header[:LONGEST]):
        return "it has a factor, which is not applied"
    return "it seems to be a logarithm" if _LOGARITHM.search(_plain(rest)) else ""


@lru_cache(maxsize=4096)
def size_named(header: str) -> Size | None:
    if any(pattern.search(_plain(header)) for pattern in (_DERIVATIVE, _FUNCTION, _PER_LOG)):
        return None
    words, unit, _ = named = parts(header)
    said = named.said
    measures = [_MEASURES[word] for word in said if word in _MEASURES]
    measure = next((m for m in measures if m in ("diameter", "radius")), next(iter(measures), ""))
    part = "edge" if _EDGE & set(said) else "middle"
    part = next((_PARTS[word] for word in said if word in _PARTS), part)
    other = _OTHER | _BELOW | _ABOVE | _VAGUE_VALUE | {"density", "number", "count", "n"}
    if other & set(words) - {"<", ">"} or ("mean" in words and not measure) or len(words) > 6:
        return None
    if (measure or _VAGUE_SIZE & set(words)) and (fault := distortion(header, header)):
        return Size(measure, fault=fault)
    factor = unit[0] if unit and len(unit) == 1 and unit[0].power > 0 else None
    by_unit = {("length", 1): "diameter", ("length", 3): "volume", ("mass", 1): "mass"}.get(
        (factor.dimension, factor.power) if factor else ("", 0), ""
    )
    if unit and not by_unit:
        is_length = measure in ("diameter", "radius") and len(words[0] if words else "") > 2
        return Size(measure, fault="its unit is no length") if is_length else None
    if not measure:
        hinted = not words or part != "middle" or _PLACE & set(words)
        if not (
            _VAGUE_SIZE & set(words) or (hinted and by_unit) or words in (["lower"], ["upper"])
        ):
            return None
        return Size(by_unit or "size", factor, part, vague=True)
    if by_unit and by_unit != measure.replace("radius", "diameter"):
        return Size(measure, fault=f"{factor} is no unit of a {measure}")
    return Size(measure, factor, part)


@lru_cache(maxsize=4096)
def value_named(header: str) -> Value | None:
    text, whole = _plain(header), header
    derivative, function = _DERIVATIVE.search(text) or _PER_LOG.search(text), _FUNCTION.search(text)
    if found := derivative or function:
        before, after = text[: found.start()], text[found.end() :]
        # Whatever closes a bracket around it was taken with it.
        header = f"{before} {')' * (before.count('(') - before.count(')'))}{after}"
    words, unit, asides = named = parts(header)
    said = named.said
    weights = [_WEIGHTS[word] for word in said if word in _WEIGHTS]
    if (_OTHER - {"scan", "sample", "run"} if found else _OTHER) & set(words) or len(words) > 8:
        return None

    if derivative:
        if derivative.re is _PER_LOG and not value_named(header):
            return None
        value = _derivative(derivative.groupdict(""), next(iter(weights), ""))
    elif function:
        value = Value("number", "size", "radius" if function[1][0] == "r" else "diameter", rank=3)
    else:
        is_index = re.search(r"(bin|channel|class|size) (number|num|n)$", " ".join(words))
        per = "below" if _BELOW & set(said) else "bin"
        per = "above" if _ABOVE & set(said) else per
        concentration = unit and any(f.power < 0 or f.dimension == "share" for f in unit)
        is_named = weights or per != "bin" or _VAGUE_VALUE & set(words)
        if is_index and "per" not in words and not concentration:
            return None
        if not is_named and (words or not concentration):
            return None
        if (
            "mean" in words
            or ({"diameter", "radius"} & set(words) and not weights)
            or (size_named(header) and per != "bin")
        ):
            return None
        if {"diameter", "radius"} & set(words) and per == "bin":
            return None
        weight = next(iter(weights), "")
        bare = len(words) == 1 and words[0] in ("volume", "vol", "mass", "area", "surface", "dm")
        if bare and unit and not concentration:
            return None
        weak = not weight or (bare and not unit) or "raw" in words or "counts" in words
        per = "size" if per == "bin" and "density" in words else per
        value = Value(weight, per, rank=1 if weak else 2, exact=words == ["number"])
    if weights and value.weight and value.weight not in weights and found:
        return value._replace(fault=f"it names both {weights[0]} and {value.weight}")
    value = _with_unit(value, unit or ())
    is_share = value.amount is not None and value.amount.dimension == "share"
    if value.per == "bin" and not is_share and re.search("normali[sz]ed|distribution|psd", text):
        return value._replace(fault="it does not say if it is for each bin or per log of size")
    unread = (each for each in asides if not unit and re.search(r"\w", _unexplained(each)))
    return value._replace(fault=value.fault or distortion(whole, header), unread=next(unread, ""))


def _derivative(found: dict[str, str], weight: str) -> Value:
    log, of = found["log"], found["of_log"] or found.get("of", "")
    per = "ln" if re.fullmatch("ln|log.?e", log) else "log10"
    measure = {"r": "radius", "d": "diameter"}.get(of[:1], "")
    measure = "s" if re.fullmatch("[vsm]p?|vol|volume|mass", of) else measure
    weight = _WEIGHTS.get(f"d{found.get('letter')}", weight)
    fault = "its logarithm has base 2" if log.endswith("2") else ""
    return Value(weight, per if log else "size", measure, rank=3, fault=fault)


def _with_unit(value: Value, unit: Unit) -> Value:
    """The unit settles what the name left open, and must agree with the rest."""
    if value.weight == "number" and [str(factor) for factor in unit] in (["cm3"], ["m3"], ["L"]):
        # As in "dN_dlogDp_cm3", where a name has no room for a slash.
        unit = (unit[0]._replace(power=-3),)
    amounts = [factor for factor in unit if factor.power > 0]
    below = [factor._replace(power=-factor.power) for factor in unit if factor.power < 0]
    value = value._replace(time=next((f for f in below if f.dimension == "time"), None))
    below = [factor for factor in below if factor.dimension != "time"]
    if len(below) == 1 and below[0].power in (4, 6):
        below = [below[0]._replace(power=3), below[0]._replace(power=below[0].power - 3)]
    volumes = [factor for factor in below if (factor.dimension, factor.power) == ("length", 3)]
    space = max(volumes, key=lambda factor: factor.scale, default=None)
    if space:
        below.remove(space)
    elif value.per != "size":
        # Per kilogram of air, or per square metre of ground: no volume, and no size either.
        below = [factor for factor in below if (factor.dimension, factor.power) == ("length", 1)]
    amount, step = next(iter(amounts), None), next(iter(below), None)
    by_unit = (
        {
            ("length", 2): "surface",
            ("length", 3): "volume",
            ("mass", 1): "mass",
            ("share", 1): "",
        }.get((amount.dimension, amount.power), "?")
        if amount
        else "number" * bool(space)
    )
    # "Mass" has always stood for s itself, and s·n(s) has the unit of a number.
    if value.weight in ("mass", "volume") and value.rank < 3 and value.per != "bin":
        by_unit = "" if by_unit == "number" else by_unit
    if len(amounts) > 1 or len(below) > 1 or by_unit == "?" or (step and step.power == 2):
        return value._replace(fault="its unit is not that of a size distribution")
    if by_unit and value.weight and by_unit != value.weight:
        return value._replace(fault=f"it names a {value.weight}, but its unit is of a {by_unit}")
    value = value._replace(weight=value.weight or by_unit, amount=amount, space=space, step=step)
    if step:
        of = "s" if (step.dimension, step.power) != ("length", 1) else ""
        if value.per not in ("bin", "size") or (value.of and (value.of == "s") != (of == "s")):
            return value._replace(fault=f"it names a {value}, but its unit is per {step}")
        value = value._replace(per="size", of=value.of or of, exact=False)
    if not value.weight:
        if amount or value.per in ("below", "above"):
            return value._replace(fault="it does not say if it is by number, volume or mass")
        return value._replace(weight="number")
    return value


def is_known(header: str) -> bool:
    """Whether it has only the words of a header, and so is no title."""
    value, words = value_named(header), parts(header).words
    return bool(value and value.rank == 3) or (len(header) > 1 and set(words) <= _HARMLESS)


def is_total(header: str) -> bool:
    words, unit, _ = parts(header)
    rest = set(words) - _words("total totals tot ntot sum")
    is_amount = (
        not rest or rest & {*_WEIGHTS, *_VAGUE_VALUE} or any(f.power < 0 for f in unit or ())
    )
    return len(rest) < len(set(words)) and bool(is_amount) and not rest & _OTHER


def total_named(header: str) -> Value | None:
    """What a column or row of totals sums."""
    if not is_total(header):
        return None
    words, unit, _ = parts(header)
    weight = next((_WEIGHTS[word] for word in words if word in _WEIGHTS), "")
    value = _with_unit(Value(weight), unit or ())
    return None if value.fault else value
