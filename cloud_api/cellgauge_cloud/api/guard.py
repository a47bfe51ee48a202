"""Who may read, and who may write."""

import secrets
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from cellgauge_cloud.api.context import Service


async def authorise(
    request: Request,
    service: Service,
    given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))],
) -> None:
    """Check the bearer token: 401 if it is missing or wrong, and 403 if it only reads and the request writes."""
    sent, only_reads = given.credentials.encode() if given else b"", request.method == "GET"
    if (service.settings.open_reads and only_reads) or secrets.compare_digest(sent, service.tokens.writing.encode()):
        return
    if not (service.tokens.reading and secrets.compare_digest(sent, service.tokens.reading.encode())):
        detail = "Send 'Authorization: Bearer <token>'. The token is in the file api-token in the cloud's data folder."
        raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})
    if not only_reads:
        raise HTTPException(403, "This token only reads. A change needs the one in the file api-token.")
