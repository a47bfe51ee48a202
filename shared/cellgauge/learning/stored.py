"""The spelling of the learner's stored JSON, where it differs from the names in the code."""

from pydantic import ConfigDict

STORED_NAMES = {
    "cell_fit": "lesson",
    "reject_reason": "objection",
    "baseline": "first_curve",
    "fit_capacity": "size",
    "fit_capacity_std": "size_std",
}
"""The JSON key of each field that has another name in the code. Databases and agents' files hold these keys."""

STORED_SPELLING = ConfigDict(
    alias_generator=lambda name: STORED_NAMES.get(name, name), validate_by_name=True, serialize_by_alias=True
)
"""The configuration of a model whose fields are read and written under their `STORED_NAMES`."""
