"""The page's HTML. It all comes from templates in `web/`, which escape names and messages."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

_ENVIRONMENT = Environment(
    loader=PackageLoader("acqd.view", "web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)


def render(macro: str, *arguments: Any) -> str:
    """One part of the page, from a macro in `web/parts.html`."""
    return str(getattr(_ENVIRONMENT.get_template("parts.html").module, macro)(*arguments))


def web_file(name: str) -> str:
    assert _ENVIRONMENT.loader is not None
    return _ENVIRONMENT.loader.get_source(_ENVIRONMENT, name)[0]
