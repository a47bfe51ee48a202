"""Paging by key, which costs the same however deep the page."""

from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import ColumnElement

Statement = TypeVar("Statement", bound=Any)


@dataclass(frozen=True)
class Page:
    """A request for up to `limit` rows whose key lies past the cursor `after`."""

    limit: int
    after: int | str | None = None
    newest_first: bool = False

    def of(self, statement: Statement, key: ColumnElement[Any]) -> Statement:
        """Restrict a SELECT to this page by `key`.

        It asks for one extra row, which shows whether a next page exists.
        """
        if self.after is not None:
            statement = statement.where(key < self.after if self.newest_first else key > self.after)
        return statement.order_by(key.desc() if self.newest_first else key).limit(self.limit + 1)
