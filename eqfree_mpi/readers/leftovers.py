"""What a file says that the reader did not use.

A remark passes in silence only if it is a known setting, or if it has none of the stems below once
the words that agree with the table's reading are struck out. Stems match far more than they need
to, since a needless note costs less than a wrong total.
"""

import re
from collections.abc import Iterable, Iterator

from eqfree_mpi.readers import channels
from eqfree_mpi.readers.scans import Remark, Scan
from eqfree_mpi.readers.units import normal, parse_unit
from eqfree_mpi.readers.value_headers import Value, without_derivative

#: A note quotes so many remarks, and so many characters of each.
MOST_QUOTED, LONGEST_QUOTE = 8, 120
#: A longer name of a setting is a sentence.
WORDS_IN_NAME = 5

#: Each matches at the start of a word.
_STEMS = {
    "step": r"(?:d[nsvm]?)*(?:log(?!g|s\b|in\b|book|.?normal\b)|ln|lg\b)|napier|\w*normali[sz]|"
    r"norm\b|decad|deriv|d[nsvmw] ?/ ?d|(?:number|probability) densit",
    "width": r"\w*width|spread",
    "per size": "per unit",
    "density": r"densit|rho\b|specific grav",
    "factor": r"factor|multipl[iy]|divi[ds]|\w*scal(?:e|ing)|\w*dilut|tens\b|tenth|hundred|"
    r"thousand|[mb]illion|expon|gain|slope|offset|times\b|\w*fold\b|half|halv|twice|doubl|"
    r"[x×] ?\d|\d+ ?[x×](?!\w)|\* ?\d|10 ?(?:\^|\*\*)|1e[+-]?\d|(?<![\d:])1 ?: ?[1-9]\d*(?![\d:])|"
    r"units of|"
    r"per \d|(?:un)?correct|percent|%",
    "edge": r"edge|bound|cut|limit|lower|upper|left|right\b|up to|between|d50|threshold|sieve|"
    r"(?:start|begin|end)\w* at|from [\d.]+ to \d|monodisp|"
    r"(?:end|start|beginning|top|bottom|largest|smallest|m(?:ax|in)\w*) (?:of|size|diam)",
    "radius": r"radi(?:us|i)|r\b(?![./])|r[hg] distrib",
    "diameter": "diam",
    "number": r"by (?:number|count)|(?:number|count).(?:weight|bas)",
    "surface": r"surface|area\b",
    "volume": r"vol(?:um|\b)",
    "mass": r"mass(?:es)?\b|by weight|wt\b",
    "weight": r"weighted|intensit|moment|q[123] distrib",
    "gap": r"missing|fill|no ?data|\w*valid\b|bad|[a-z]*flag(?!e)|qc|suspect|spik|reject|"
    r"discard|exclu|ignor|omit|mask|outlier|saturat(?!or)|"
    r"hidden|set to|replaced|sentinel|placeholder|not (?:use|measur)|fail|9999",
    "background": r"backgr|blank|baseline|subtract|noise",
    "sum": r"cumul|accumulated|cum\b|cdf|(?:under|over)siz|passing|retained|summed|running|"
    r"integra[lt]|"
    r"(?:larg|great|small|fin|coars|bigg)er",
    "time": r"(?:milli)?sec(?:ond)?s?\b|min(?:ute)?s?\b|hour|h(?:rs?)?\b|da(?:y|ily)|week|month|"
    r"year|annual|ach\b|air change|hz|every|interval|duration|period|time ?(?:unit|step|base)|"
    r"(?:(?<=/)|(?<=\d )|(?<=\d)|(?<=\()|(?<=per ))(?:m?s|d)\b|[sd]\^?-1",
    # A length that follows a number is a measurement, and says nothing of the table's unit.
    "unit": r"(?<!\d)(?<!\d )(?:[nμumc]m\b|micron|"
    r"(?:nano|micro|milli|centi)?met(?:er|re)|angstr|inch)|(?:(?<=/)|(?<=\()|(?<=in ))[ml]\b|"
    r"[nμumcd]?m\^?-?[234]|lit(?:er|re)|[mμu]l\b|l\^?-1|cc\b|cubic|ft3|[nμumk]g\b",
}
_TOPICS = {topic: re.compile(rf"(?<![a-z])(?:{stems})") for topic, stems in _STEMS.items()}
#: A slip in these is a slip in a rate by the same factor.
_OF_RATES = {"time", "factor"}
RATE_IN_DOUBT = (
    "the file says {}, which may change the rate and is not applied. Give the rate's unit in its "
    "header, convert any factor, and delete that text"
)

_NAMES = re.compile(
    r"\W*(?:\w+ )?(?:file(?:name)?|path|operator|user|author|creator|contact|pi|institution|site|"
    r"station|location|platform|model|serial|version|revision|date|doi|url|references?|citation|"
    r"licen[sc]e|conventions|geospatial|command line|datastreams?|[ul]lod (?:flag|value))"
    r"(?: (?:name|id|info|number|description|contact info))? ?[:=,;\t]"
)
_SETTINGS = re.compile(
    r"\b(?:dma|cpc|classifier|sheath|flow|voltage|tube|inlet|impactor|nozzle|laser|pump|gas|air|"
    r"viscosity|free path|temp\w*|pressure|humidity|refractive|retrace|scan (?:\w+ )?"
    r"time|t[df]|d50|dead ?time(?: correction)?|aggregate|"
    r"(?:charge|diffusion|stokes|coincidence) (?:loss )?correction|"
    r"(?:channels|bins)\W+(?:per )?decade|(?:lower|upper) (?:size|channel bound)|median|mean|mode|"
    r"geo|total|lat|lon|alt|valid (?:min|max)|actual range|chamber volume|"
    r"resolution|sample length|serial|s/n|camera|shutter|sensor|elevation|velocity)\b"
)
_BRACKET = r"\((?:[^()]|\([^()]*\))*\)|\[[^\]]*\]"
_CELL = re.compile(rf"(?:{_BRACKET}|(?<=\d):(?=\d\d)|[^:=,;\t])+")
#: A number with its unit, or the state of a switch.
_STATE = re.compile(r"(?:[\W\d]|(?<=\d)e)*\d ?[a-zμ/]{0,5}\d?\W*|true|false|on|off|yes|no|none")
_CLOCK = re.compile(r"time|interval|duration|period|year|month|day|hour|minute|second")
_IS_SOUND = re.compile(
    r"(?:status |qc )?(?:[a-z]*flag|qc)(?: \(no unit\))?(?:\W+(?:0+|ok|good|normal scan))+\W*"
)
_IS_UNSET = re.compile(r"[^:=,;\t]{1,40}[:=,;\t]\W*(?:n/a|not recorded|none)\W*")
_IS_ONE = re.compile(r"[a-z ]*(?:factor|dilution|multiplier)(?:\W+1(?:[.,]0+)?)+\W*")
_ADDRESS = re.compile(r"\S+@\S+|\w+://\S+|\b[a-z]:[\\/][^,;\t]*")
_UNIT = re.compile(r"(?<![a-z\d])[a-zμ%]+(?:(?:\^|\*\*)?-?\d)?(?![a-z\d])")


def note_on(remarks: Iterable[Remark], scan: Scan) -> tuple[str, ...]:
    """One note of all that may bear on the meaning, or none."""
    quotes = _quoted(remarks, scan, is_rate=False)
    return (f"not applied, though it may change the meaning: {quotes}",) * bool(quotes)


def doubt_of_rate(remarks: Iterable[Remark], scan: Scan) -> str:
    """Why the table cannot be trusted as a loss or a source, or ""."""
    quotes = _quoted(remarks, scan, is_rate=True)
    return quotes and f"{scan.place(0)}: {RATE_IN_DOUBT.format(quotes)}"


def remarks_on(topics: Iterable[str], remarks: Iterable[Remark]) -> Iterator[str]:
    """Those that touch any of these topics of `_STEMS`."""
    for remark in remarks:
        text = _ADDRESS.sub("", _unless_harmless(remark.text))
        if any(_TOPICS[topic].search(text) for topic in topics):
            yield remark.text


def _quoted(remarks: Iterable[Remark], scan: Scan, is_rate: bool) -> str:
    topics = _OF_RATES if is_rate else set(_TOPICS) - set(_settled_topics(scan))
    found = {}
    for remark in remarks:
        text = _unexplained(remark.text, scan, is_rate)
        hits = [hit for topic in topics if (hit := _TOPICS[topic].search(text))]
        if hits or (remark.is_unknown and not is_rate):
            whole = " ".join(remark.text.split())
            first = min((hit.start() for hit in hits), default=0) * (len(whole) > LONGEST_QUOTE)
            found[whole[max(first - LONGEST_QUOTE // 3, 0) :][:LONGEST_QUOTE]] = remark.of
    # What is said of the two columns themselves comes first.
    quotes = sorted(found, key=lambda quote: not found[quote])
    more = len(quotes) - MOST_QUOTED
    return ", ".join(map(repr, quotes[:MOST_QUOTED])) + f" and {more} more" * (more > 0)


def _settled_topics(scan: Scan) -> Iterator[str]:
    """Those whose mention can only agree with the table."""
    value = scan.value or Value("number")
    yield from (scan.size.measure, value.weight)
    if not channels.lacks_edges(scan.sizes):
        yield from ("edge", "width")
    if not _has_masses(scan):
        yield "density"
    if value.per == "size":
        yield "per size"
    if value.per in ("below", "above"):
        yield from ("sum", "edge")


def _is_setting(name: str, scan: Scan, is_rate: bool) -> bool:
    """Whether the name is that of a number which cannot bear on the table."""
    rest = _SETTINGS.sub(" ", name)
    if len(name.split()) > WORDS_IN_NAME:
        return False
    if any(_TOPICS[topic].search(rest) for topic in ("step", "factor", "background", "gap")):
        return False
    if name.split() in (["density"], ["particle", "density"]):
        return bool(scan.density) or not _has_masses(scan)
    return rest != name or bool(_CLOCK.search(name) and not is_rate)


def _has_masses(scan: Scan) -> bool:
    return "mass" in (scan.size.measure, scan.value and scan.value.weight)


def _unless_harmless(remark: str) -> str:
    """In lower case. It is empty for a name, a factor of 1 and the like."""
    text = normal(re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z])|_", " ", remark).replace('"', ""))
    is_harmless = any(x.fullmatch(text) for x in (_IS_UNSET, _IS_ONE, _IS_SOUND))
    return "" if is_harmless or _NAMES.match(text) else text


def _unexplained(remark: str, scan: Scan, is_rate: bool) -> str:
    """In lower case, without what is harmless or agrees with the table."""
    text = _unless_harmless(remark)
    cells = [cell.strip() for cell in _CELL.findall(text) if cell.strip()]
    names = [re.sub(_BRACKET, " ", cell) for cell in cells if not _STATE.fullmatch(cell)]
    if 0 < len(names) < len(cells) and all(_is_setting(name, scan, is_rate) for name in names):
        return ""
    value = scan.value or Value("number")
    own = (scan.size.unit, value.amount, value.space, value.step, value.time)
    scales = {(each.dimension, each.scale) for each in own if each}

    def unless_own(word: re.Match[str]) -> str:
        name = {"hourly": "h", "ach": "h", "daily": "day"}.get(word[0], word[0])
        unit = parse_unit(name) or parse_unit(f"1/{name}") or ()
        is_counted = re.search(r"\d ?$", word.string[max(word.start() - 2, 0) : word.start()])
        is_own = unit and {(f.dimension, f.scale) for f in unit} <= scales
        return "" if is_own and not (is_counted and unit[0].dimension == "time") else word[0]

    text = without_derivative(_ADDRESS.sub("", text), value)
    has_stem = any(each.search(text) for each in _TOPICS.values())
    return _UNIT.sub(unless_own, text) if has_stem else ""
