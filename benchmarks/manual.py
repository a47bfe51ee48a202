"""Putting a benchmark's table into the page of the manual that quotes it."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parents[1] / "docs"


def publish(page: str, name: str, table: pd.DataFrame, digits: int = 2) -> None:
    """Print the table, and write it between `<!-- name -->` and `<!-- end -->`."""

    def text(value: object) -> str:
        return "" if pd.isna(value) else f"{value:,.{digits}f}" if isinstance(value, float) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    markdown = "".join(f"| {' | '.join(map(text, row))} |\n" for row in rows)
    print(f"{name}\n{markdown}", flush=True)
    path = DOCS / page
    content, found = re.subn(
        f"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda at: f"{at[1]}{markdown}{at[2]}", path.read_text()
    )
    if found != 1:
        raise SystemExit(f"{path}: must have one place marked <!-- {name} -->.")
    path.write_text(content)
