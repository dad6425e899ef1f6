"""The state of a run in words. Names, notes and messages are escaped here, so they stay text."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape

from acqd.header import Header

_MOST_WARNINGS = 6


@dataclass
class Report:
    state: str
    reason: str = ""
    done: float | None = None
    """The share of the work that is done, where its end is known."""
    facts: dict[str, str] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def headline_html(self) -> str:
        bar = "" if self.done is None else f'<progress value="{self.done:.3f}"></progress>'
        return f'<div class="state {escape(self.state)}">{escape(self.state)}</div>{bar}'

    def details_html(self) -> str:
        facts = [(name, value) for name, value in self.facts.items() if value]
        warnings = list(dict.fromkeys(self.warnings))
        if (spare := len(warnings) - _MOST_WARNINGS) > 0:
            warnings[_MOST_WARNINGS:] = [f"and {spare} more"]
        return "".join(
            [
                *_paragraphs("error", self.errors),
                *_paragraphs("reason", [self.reason]),
                "<dl>",
                *(f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in facts),
                "</dl>",
                *_paragraphs("warning", warnings),
            ]
        )


def header_facts(header: Header) -> dict[str, str]:
    tube, sample = header.drift_tube, header.sample
    gas = f"{tube.gas}, {tube.pressure_torr:g} Torr, {tube.temperature_k:g} K" if tube else ""
    return {"Sample": sample.name, "Operator": sample.operator, "Notes": sample.notes, "Gas": gas}


def _paragraphs(kind: str, texts: Iterable[str]) -> list[str]:
    return [f'<p class="{kind}">{escape(text)}</p>' for text in texts if text]
