"""The routes of the model registry."""

from fastapi import APIRouter, HTTPException

from cellgauge_cloud.api.bodies import Items, ModelBody
from cellgauge_cloud.api.context import PageByName, Service, cut
from cellgauge_store import models

router = APIRouter(tags=["models"])


@router.get("/models")
def list_models(service: Service, page: PageByName) -> Items[ModelBody]:
    """Every SOH model with its card: active, inactive, or refused by the trainer and why.

    A card's `validation.rmse` is the RMSE from one cycle alone, on cells that were left out of training, as a fraction
    of the rated capacity: 0.01 is one point. So is each of `networks[].rmse`, for that network by itself, and
    `validation.mae` is the mean absolute error of the same answers. None is the tracked error, over many cycles, that
    docs/health-accuracy.md gives first.

    A model whose card is `general` serves the packs whose cell is learnt and that have no model of their own. Its
    `rated_ah` means nothing. Any other serves only packs whose rating is a whole multiple of its `rated_ah`.
    """
    with service.store.reading() as connection:
        rows, cursor = cut(models.listed(connection, page), page, "version")
    return Items(items=[ModelBody(**row._asdict()) for row in rows], next=cursor)


@router.post("/models/{version}/activate")
def activate_model(service: Service, version: str) -> ModelBody:
    """Make this the model of its cell type, from the next cycle on: roll forward or back."""
    with service.store.writing() as connection:
        row = models.find(connection, version) if version.isprintable() else None
        if row is None:
            raise HTTPException(404, f"There is no model {version[:100]!r}.")
        try:
            models.load(connection, version)
        except ValueError as error:
            raise HTTPException(409, f"This model cannot be used: {error}") from None
        models.activate(connection, version, row.cell_type)
    return ModelBody(**row._asdict() | {"status": "active"})
