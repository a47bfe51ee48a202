"""The spelling of the tracker's stored JSON, where it differs from the names in the code."""

from pydantic import ConfigDict

STORED_NAMES = {
    "expected_bias": "usual",
    "innovation_mean": "lean",
    "outlier_run": "strays",
    "baseline_log_ratio": "first",
    "recent_log_ratio": "now",
    "excess_variance": "excess",
}
"""The JSON key of each field that has another name in the code. Databases and agents' files hold these keys."""

STORED_SPELLING = ConfigDict(
    alias_generator=lambda name: STORED_NAMES.get(name, name), validate_by_name=True, serialize_by_alias=True
)
"""The configuration of a model whose fields are read and written under their `STORED_NAMES`."""
