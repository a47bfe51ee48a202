"""What every table is made with."""

from sqlalchemy import BigInteger, Integer, MetaData

metadata = MetaData()
Serial = BigInteger().with_variant(Integer, "sqlite")  # SQLite counts up only in a column of this exact type
