"""Building HTML in which every plain string is text. Only what `tag` has made passes as markup."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup that is already escaped."""

    __slots__ = ()


Content = str | None
"""A child of an element: text, `Html`, or None for nothing."""


def join(*children: Content) -> Html:
    """The children one after another, with plain text escaped."""
    return Html("".join(child if isinstance(child, Html) else escape(child or "") for child in children))


def tag(name: str, /, *children: Content, **attributes: object) -> Html:
    """An element. In an attribute's name, a last underscore is dropped and any other is a hyphen. None omits it."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{listed}>{join(*children)}</{name}>")


def paragraph(*children: Content) -> Html:
    """A paragraph."""
    return tag("p", *children)


def aside(text: str) -> Html:
    """A paragraph in small print, on how to read what is above it."""
    return tag("p", text, class_="aside")


def bullets(items: Iterable[Content]) -> Html:
    """An unordered list."""
    return tag("ul", *(tag("li", item) for item in items))


def facts(pairs: Iterable[tuple[str, Content]]) -> Html:
    """Names and values. A pair with no value is left out."""
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs if value), class_="facts")


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], class_: str | None = None) -> Html:
    """A table in which each row's first entry is its heading."""
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = (tag("tr", tag("th", row[0], scope="row"), *(tag("td", value) for value in row[1:])) for row in rows)
    return tag("table", head, tag("tbody", *body), class_=class_)


def section(heading: str, *children: Content) -> Html:
    """A section under its heading."""
    return tag("section", tag("h2", heading), *children)
