"""The page's files, which the dashboard serves one by one and a report carries inside it."""

from importlib.resources import files
from string import Template

_PAGE = files("slacerd.lab.dashboard") / "page"


def style() -> str:
    return (_PAGE / "style.css").read_text("utf-8")


def modules() -> dict[str, str]:
    """The source of each JavaScript module, by file name."""
    names = sorted(file.name for file in _PAGE.iterdir() if file.name.endswith(".js"))
    return {name: (_PAGE / name).read_text("utf-8") for name in names}


def page(**parts: str) -> str:
    """The document. Every part is markup, which the caller has made safe."""
    template = Template((_PAGE / "index.html").read_text("utf-8"))
    return template.substitute(dict.fromkeys(("result", "recovery", "settings"), ""), **parts)
