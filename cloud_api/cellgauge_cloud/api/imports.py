"""Imports of old logs."""

from fastapi import APIRouter

router = APIRouter(tags=["imports"])
