"""A result that people read: as sentences, and as one self-contained page."""

import html
from collections.abc import Callable

import jinja2

from inbounds.files.endings import require_page_ending
from inbounds.files.storage import PathLike, write_text
from inbounds.reports.status import as_text

Pictures = Callable[[], list[tuple[str, str, str]]]  # heading, caption and data URI


def template(name: str) -> jinja2.Template:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("inbounds", "reports/pages"), autoescape=True, trim_blocks=True
    )
    pages.policies["json.dumps_kwargs"] = {"separators": (",", ":")}  # and keys in their own order
    return pages.get_template(name)


def render(
    title: str,
    verdicts: list[tuple[str, str, str]],
    tables: dict[str, list[list[str]]],
    pictures: list[tuple[str, str, str]],
    notes: list[str],
) -> str:
    return template("page.html").render(
        title=title, verdicts=verdicts, tables=tables, pictures=pictures, notes=notes
    )


class Page:
    """A result that prints as its verdicts, saves as HTML and shows itself in a notebook."""

    _permissions = ""  # of its frame there

    def _verdicts(self) -> list[tuple[str, str, str]]:
        """Each is a grade ("good", "fair", "poor" or "none"), a heading and a sentence or two."""
        raise NotImplementedError

    def to_html(self) -> str:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._verdicts())

    def save(self, path: PathLike) -> None:
        """Write the page, which needs no other file and no network."""
        require_page_ending(path)
        write_text(path, self.to_html())

    def _repr_html_(self) -> str:
        # A frame keeps the page's styles out of the notebook's.
        style = "width:100%;height:720px;border:0"
        page = html.escape(self.to_html())
        return f'<iframe sandbox="{self._permissions}" srcdoc="{page}" style="{style}"></iframe>'
