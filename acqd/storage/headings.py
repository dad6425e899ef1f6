"""What a column's heading says about it: its role and its unit."""

import re

_TIME_UNITS_US = {
    r"ps(?:ecs?)?|pi[ck]o ?se[ck]\w*": 1e-6,
    r"ns(?:e[ck]s?)?|nano ?se[ckg]\w*": 1e-3,
    r"[u\u00b5\u03bc]s(?:e[ck]s?)?|mi[ck]ro ?se[ckg]\w*|мкс": 1.0,
    r"ms(?:e[ck]s?)?|mill?i ?se[ckg]\w*|millis|мс": 1e3,
    r"s|se[ck]s?|seconde?s?|sekunden?|segundos?": 1e6,
    r"mins?|minute[sn]?": 6e7,
}
_AXIS = re.compile(
    r"time|zeit|temps|tiempo|\b(?:t|td|dt|x|index|scan|element|sequence|sample|point|row)\b"
)
_SIGNALS = ("intensit", r"signal|counts?\b|abundance", "ampl|current|volt|value")
"""From the most telling to the least."""
_AUXILIARY = re.compile(
    r"\b(?:gate|trig\w*|sync|err\w*|std\w*|sd|dev\w+|temp\w*|pressure|drift|hv|time)\b"
)
_AVERAGE = re.compile(r"\b(?:avg|ave|averaged?|mean|mittel\w*)\b")
_REPEAT = re.compile(r"\b(?:iter\w*|rep\w*|run|scan|sweep|trial|shot|spectrum|measurement)\b")


def words(heading: str) -> str:
    """In lower case with single spaces: `driftTime_ms` gives `drift time ms`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading)
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def time_unit_us(heading: str) -> float | None:
    """The unit of time that a heading names. That of a rate, such as counts/s, does not count."""
    text = words(heading)
    if signal_rank(heading) is not None and not _AXIS.search(text):
        return None
    for spellings, unit_us in _TIME_UNITS_US.items():
        if re.search(rf"(?<!per )\b(?:{spellings})\b", text):
            return unit_us
    return None


def names_axis(heading: str) -> bool:
    """Whether the column is said to count or time the rows."""
    return _AXIS.search(words(heading)) is not None or time_unit_us(heading) is not None


def names_time(heading: str) -> bool:
    text = words(heading)
    if re.search(r"time|zeit|temps|tiempo|^t$|^x value$", text):
        return text == "x value" or signal_rank(heading) is None
    return time_unit_us(heading) is not None and not re.search(r"/ ?s\b", heading)


def signal_rank(heading: str) -> int | None:
    """How clearly a heading names a signal: 0 is the clearest, and None is not at all."""
    text = words(heading)
    return next((rank for rank, names in enumerate(_SIGNALS) if re.search(names, text)), None)


def names_auxiliary(heading: str) -> bool:
    """A gate pulse, an error bar or a gauge, which is recorded beside the signal."""
    return _AUXILIARY.search(words(heading)) is not None


def names_average(heading: str) -> bool:
    return _AVERAGE.search(words(heading)) is not None


def names_repeat(heading: str) -> bool:
    return _REPEAT.search(words(heading)) is not None


def names_volts(heading: str) -> bool:
    return re.search(r"(?<!m )\b(?:v|volts?)$", words(heading)) is not None and heading != "v"
