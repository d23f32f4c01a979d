"""The pages, scripts and styles in the folder `static`."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from starlette.responses import Response
from starlette.routing import Route

_FOLDER = Path(__file__).with_name("static")
# The media types are stated, since Windows may guess one for scripts that browsers refuse.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}


def static_routes(pages: Mapping[str, str]) -> Iterator[Route]:
    """Serve every script and style under its name, and the files in `pages` by their addresses."""
    names = (file.relative_to(_FOLDER).as_posix() for file in _FOLDER.rglob("*"))
    assets = {f"/{name}": name for name in names if name.endswith((".css", ".js"))}
    for path, name in {**assets, **pages}.items():
        file = _FOLDER / name
        response = Response(file.read_bytes(), media_type=_MEDIA_TYPES[file.suffix])
        yield Route(path, response, methods=["GET"])
