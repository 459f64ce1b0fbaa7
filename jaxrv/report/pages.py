"""HTML pages from templates. Everything is escaped unless a template says otherwise."""

from typing import Any


def render(template: str, **values: Any) -> str:
    import jinja2

    loader = jinja2.PackageLoader("jaxrv.report")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return pages.get_template(template).render(**values)
