"""Serving the dashboard. Its files hold no data, so they need no token."""

import base64
import hashlib
import re
from importlib.metadata import distribution
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

FOLDER = Path(__file__).parents[1] / "dashboard"
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
(_INLINE,) = re.findall(r"(?s)<script>(.*?)</script>", (FOLDER / "index.html").read_text("utf-8"))
_SCRIPTS = f"script-src 'self' 'sha256-{base64.b64encode(hashlib.sha256(_INLINE.encode()).digest()).decode()}'"
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'self'; {_SCRIPTS}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_FILES = {path.name: path for path in FOLDER.iterdir() if path.suffix in _TYPES} | {
    name: Path(str(distribution("uplot-python").locate_file(f"uplot/static/{name}")))
    for name in ("uPlot.iife.js", "uPlot.min.css")
}

router = APIRouter(include_in_schema=False)


@router.get("/")
async def get_dashboard() -> FileResponse:
    """The dashboard's page."""
    return await get_asset("index.html")


@router.get("/assets/{name}")
async def get_asset(name: str) -> FileResponse:
    """One of the dashboard's files, by name."""
    if (path := _FILES.get(name)) is None:
        raise HTTPException(404, "The dashboard has no such file.")
    return FileResponse(path, headers=_HEADERS, media_type=_TYPES[path.suffix])
